# Run by benchmarks.districts: Rscript districts.R MODEL FOLDER. For each N.cases it writes N.seconds and N.draws.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(rstan))
if (!dir.exists(rstan_options("boost_lib"))) rstan_options(boost_lib = "/usr/include")
model <- stan_model(arguments[1])
set.seed(1)
for (file in Sys.glob(file.path(arguments[2], "*.cases"))) {
  all <- scan(file, quiet = TRUE)
  seen <- which(!is.na(all))
  weeks <- ceiling(length(all) / 7)
  centred <- mean(all[seen]) > 5
  data <- list(days = length(all), weeks = weeks, reports = length(seen), day_of = seen, cases = all[seen], centred = centred)
  start <- function() list(
    walk = rnorm(weeks, log(0.26) * c(1, rep(centred, weeks - 1)), 0.03), scale = 0.2, log_seed = log(3 * all[1] + 1), v = 0.3
  )
  seconds <- system.time(fit <- sampling(
    model, data, chains = 2, cores = 2, warmup = 500, iter = 1500, init = start, seed = 1, refresh = 0,
    control = list(metric = "dense_e")
  ))[["elapsed"]]
  write(seconds, sub("cases$", "seconds", file))
  values <- as.array(fit, pars = c("log_beta", "scale", "log_seed", "v"))
  write(aperm(values, c(3, 1, 2)), sub("cases$", "draws", file), ncolumns = 1)
}
