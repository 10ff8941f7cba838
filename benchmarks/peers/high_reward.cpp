// Instantaneous rates with high-reward tags. Standard cohorts come first, then high-reward ones.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(released);
  DATA_VECTOR(returns);  // cohort by year
  DATA_UPDATE(returns);  // so that one tape serves every data set
  PARAMETER_VECTOR(F);
  PARAMETER(M);
  PARAMETER(reporting);

  int years = F.size();
  vector<Type> Z = F + M, S = exp(-Z), u = F / Z * (1 - S), log_u = log(u), ever(years);
  for (int year = years - 1; year >= 0; year--)
    ever(year) = u(year) + (year + 1 < years ? S(year) * ever(year + 1) : Type(0));

  Type loglik = 0, log_reporting = log(reporting);
  for (int row = 0; row < 2 * years; row++) {
    bool high = row >= years;
    Type log_alive = high ? Type(0) : log_reporting, never_seen = released(row);
    for (int year = row % years; year < years; year++) {
      Type count = returns(row * years + year);
      loglik += count * (log_alive + log_u(year));
      log_alive -= Z(year);
      never_seen -= count;
    }
    loglik += never_seen * log(1 - (high ? Type(1) : reporting) * ever(row % years));
  }
  return -loglik;
}
