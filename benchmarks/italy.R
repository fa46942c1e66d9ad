# Run by benchmarks.fitting: Rscript italy.R MODEL FOLDER DRAWS. Reads cases.txt; writes seconds.txt and draws.txt.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[2]
draws <- as.integer(arguments[3])
suppressMessages(library(rstan))
# Debian keeps Boost's headers outside R's BH package.
if (!dir.exists(rstan_options("boost_lib"))) rstan_options(boost_lib = "/usr/include")
cases <- scan(file.path(folder, "cases.txt"), quiet = TRUE)
weeks <- length(cases) / 7
compiling <- system.time(model <- stan_model(arguments[1]))[["elapsed"]]
start <- function() list(log_beta = rnorm(weeks, log(0.3), 0.05), scale = 0.2, log_seed = 8, w = rep(0, 7), v = 0.3)
set.seed(1)
sampling <- system.time(fit <- sampling(
  model, list(days = length(cases), weeks = weeks, cases = cases), chains = 2, cores = 2, warmup = 500,
  iter = 500 + draws, init = start, seed = 1, refresh = 0, control = list(metric = "dense_e")
))[["elapsed"]]
write(c(compiling, sampling), file.path(folder, "seconds.txt"))
values <- as.array(fit)
write(aperm(values[, , dimnames(values)[[3]] != "lp__"], c(3, 1, 2)), file.path(folder, "draws.txt"), ncolumns = 1)
