# The high-reward design with TMB and nlminb, on one tape. The template is already compiled.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
n <- as.integer(arguments[2])
dyn.load(dynlib(file.path(dirname(folder), "high_reward")))
released <- scan(file.path(folder, "released.csv"), quiet = TRUE)
returns <- matrix(scan(file.path(folder, "returns.csv"), sep = ",", nlines = n, quiet = TRUE), ncol = n)
years <- length(released) / 2

now <- function() as.numeric(Sys.time())
began <- now()
model <- MakeADFun(
  list(released = released, returns = returns[, 1]),
  list(F = rep(0.4, years), M = 0.2, reporting = 0.25),
  DLL = "high_reward", silent = TRUE
)
lower <- c(rep(1e-6, years), 0, 1e-3)
upper <- c(rep(5, years + 1), 1)
taped <- now()
fits <- vapply(seq_len(n), function(i) {
  model$env$data$returns <- returns[, i]
  # With the Hessian, nlminb is nearly three times as fast here as without.
  found <- nlminb(model$par, model$fn, model$gr, model$he, lower = lower, upper = upper)
  se <- tryCatch(
    sqrt(diag(solve(model$he(found$par)))),
    error = function(e) rep(NaN, years + 2), warning = function(w) rep(NaN, years + 2)
  )
  c(-found$objective, found$par, se)
}, numeric(2 * years + 5))
seconds <- now() - taped
write.table(t(fits), file.path(folder, "fits.csv"), sep = ",", na = "nan", row.names = FALSE, col.names = FALSE)
cat(sprintf('{"seconds": %.6f, "compiling": %.6f}\n', seconds, taped - began))
