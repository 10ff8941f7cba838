// Brownie's model with random year effects on logit S and logit f.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(released);
  DATA_VECTOR(returns);  // cohort by year
  DATA_UPDATE(returns);  // so that one tape serves every data set
  PARAMETER_VECTOR(mean);
  PARAMETER_VECTOR(sd);
  PARAMETER_VECTOR(z_S);
  PARAMETER_VECTOR(z_f);

  int years = z_f.size();
  vector<Type> logit_S = mean(0) + sd(0) * z_S, logit_f = mean(1) + sd(1) * z_f;
  vector<Type> S = invlogit(logit_S), f = invlogit(logit_f), ever(years);
  vector<Type> log_S = log(S), log_f = log(f);
  for (int year = years - 1; year >= 0; year--)
    ever(year) = f(year) + (year + 1 < years ? S(year) * ever(year + 1) : Type(0));

  Type loglik = dnorm(z_S, Type(0), Type(1), true).sum() + dnorm(z_f, Type(0), Type(1), true).sum();
  for (int cohort = 0; cohort < years; cohort++) {
    Type log_alive = 0, never_seen = released(cohort);
    for (int year = cohort; year < years; year++) {
      Type count = returns(cohort * years + year);
      loglik += count * (log_alive + log_f(year));
      if (year + 1 < years) log_alive += log_S(year);
      never_seen -= count;
    }
    loglik += never_seen * log(1 - ever(cohort));
  }
  ADREPORT(S);
  ADREPORT(f);
  return -loglik;
}
