# Random years with TMB, nlminb and sdreport, on one tape. The template is already compiled.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
n <- as.integer(arguments[2])
dyn.load(dynlib(file.path(dirname(folder), "random_years")))
released <- scan(file.path(folder, "released.csv"), quiet = TRUE)
returns <- matrix(scan(file.path(folder, "returns.csv"), sep = ",", nlines = n, quiet = TRUE), ncol = n)
years <- length(released)

now <- function() as.numeric(Sys.time())
began <- now()
model <- MakeADFun(
  list(released = released, returns = returns[, 1]),
  list(mean = c(0.4, -2.5), sd = c(0.3, 0.3), z_S = rep(0, years - 1), z_f = rep(0, years)),
  random = c("z_S", "z_f"), DLL = "random_years", silent = TRUE
)
invisible(model$gr(model$par))
ready <- now()
fits <- vapply(seq_len(n), function(i) {
  model$env$data$returns <- returns[, i]
  model$env$value.best <- Inf
  # The likelihood is even in a standard deviation, so it needs no bound.
  found <- nlminb(model$par, model$fn, model$gr)
  report <- sdreport(model, found$par)
  c(-found$objective, report$value, report$sd)
}, numeric(4 * years - 1))
seconds <- now() - ready
write.table(t(fits), file.path(folder, "fits.csv"), sep = ",", na = "nan", row.names = FALSE, col.names = FALSE)
cat(sprintf('{"seconds": %.6f, "compiling": %.6f}\n', seconds, ready - began))
