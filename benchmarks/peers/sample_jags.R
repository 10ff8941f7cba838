# Sample rates.jags with 4 chains, and write the draws: a column for each of F and M, chain by chain.
suppressMessages(library(rjags))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
settings <- setNames(type.convert(arguments[2:5], as.is = TRUE), c("reporting", "sd", "warm_up", "draws"))
fates <- as.matrix(read.csv(file.path(folder, "fates.csv"), header = FALSE))
years <- nrow(fates)
data <- list(
  fates = fates, released = rowSums(fates, na.rm = TRUE), years = years,
  sd = settings[["sd"]]
)
if (!is.na(settings[["reporting"]])) data$reporting <- settings[["reporting"]]
start <- function(chain) {
  list(F = rep(0.2 + 0.1 * chain, years), M = 0.2, .RNG.name = "base::Mersenne-Twister", .RNG.seed = chain)
}

cpu <- function() sum(proc.time()[1:2])
began <- cpu()
model <- jags.model("benchmarks/peers/rates.jags", data, lapply(1:4, start), n.chains = 4, n.adapt = 0, quiet = TRUE)
compiled <- cpu()
invisible(adapt(model, settings[["warm_up"]], end.adaptation = TRUE, progress.bar = "none"))
draws <- coda.samples(model, c("F", "M"), settings[["draws"]], progress.bar = "none")
seconds <- cpu() - compiled
write.table(as.matrix(draws), file.path(folder, "draws.csv"), sep = ",", row.names = FALSE, col.names = FALSE)
cat(sprintf('{"seconds": %.6f, "compiling": %.6f}\n', seconds, compiled - began))
