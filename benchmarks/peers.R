# R's contenders. Usage: Rscript peers.R maxLik|TMB|rjags|mets FOLDER
# The folder holds data.csv. This prints wall time, processor time, and then the results.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
setwd(arguments[2])
suppressMessages(library(peer, character.only = TRUE))
data <- read.csv("data.csv")
samples <- split(data, data$replicate)
level <- function(t, d) sum(d) / sum(t)

# Nelder-Mead on the natural scale, as in Peres, Achcar and Martinez (2018).
by_maxlik <- function(s) {
  loglik <- function(p) {
    if (any(p[1:6] < 0) || abs(p[7]) > 1) return(NA)
    x <- p[1] * s$t1^p[2] * exp(p[3] * s$t1)
    y <- p[4] * s$t2^p[5] * exp(p[6] * s$t2)
    bracket <- (1 - (1 + s$event1) * exp(-x)) * (1 - (1 + s$event2) * exp(-y))
    sum(s$event1 * log(x * (p[2] / s$t1 + p[3])) + s$event2 * log(y * (p[5] / s$t2 + p[6])) -
      x - y + log1p(p[7] * bracket))
  }
  start <- c(level(s$t1, s$event1), 1, 0.1, level(s$t2, s$event2), 1, 0.1, 0)
  suppressWarnings(maxLik(loglik, start = start, method = "NM"))$maximum
}

tmb_data <- function(s) {
  t <- cbind(s$t1, s$t2)
  list(t = t, log_t = log(t), d = 1.0 * cbind(s$event1, s$event2))
}

# `f` is taped once, below, and each sample replaces its data.
by_tmb <- function(s) {
  start <- c(log(level(s$t1, s$event1)), 0, 0.01, log(level(s$t2, s$event2)), 0, 0.01, 0)
  f$env$data[c("t", "log_t", "d")] <- tmb_data(s)
  found <- suppressWarnings(nlminb(start, f$fn, f$gr, f$he,
    lower = c(-Inf, -Inf, 0, -Inf, -Inf, 0, -1), upper = c(rep(Inf, 6), 1)
  ))
  try(solve(f$he(found$par)), silent = TRUE)
  -found$objective
}

# One chain, with the likelihood entered by the zeros trick. Gives the draws, column by column.
by_jags <- function(s) {
  text <- "model {
    for (i in 1:n) {
      for (k in 1:2) {
        h[i, k] <- rate[k] * pow(t[i, k], shape[k]) * exp(accel[k] * t[i, k])
        own[i, k] <- d[i, k] * log(h[i, k] * (shape[k] / t[i, k] + accel[k])) - h[i, k]
        lean[i, k] <- 1 - (1 + d[i, k]) * exp(-h[i, k])
      }
      zero[i] ~ dpois(100 - own[i, 1] - own[i, 2] - log(1 + phi * lean[i, 1] * lean[i, 2]))
    }
    for (k in 1:2) { rate[k] ~ dgamma(1, 1); shape[k] ~ dgamma(1, 1); accel[k] ~ dgamma(1, 1) }
    phi ~ dunif(-1, 1)
  }"
  given <- list(
    n = nrow(s), t = cbind(s$t1, s$t2), d = cbind(s$event1, s$event2), zero = rep(0, nrow(s))
  )
  first <- list(rate = c(0.2, 0.1), shape = c(1, 1), accel = c(0.05, 0.05), phi = 0)
  chain <- jags.model(textConnection(text), given, first, n.adapt = 500, quiet = TRUE)
  as.matrix(coda.samples(chain, names(first), 1000, progress.bar = "none"))
}

# Cox margins with one baseline, and then Clayton's copula, with its standard error.
by_mets <- function(long) {
  margins <- phreg(Surv(time, status) ~ x + cluster(id), data = long)
  found <- twostageMLE(margins, data = long, theta = 1)
  stopifnot(found$var > 0)
  found$theta
}

if (peer == "mets") {
  # phreg calls gc() for each fit, which takes twenty times as long as the fit. It is spared that.
  unlockBinding("gc", baseenv())
  assign("gc", function(...) NULL, envir = baseenv())
  samples <- lapply(samples, function(s) {
    data.frame(
      id = rep(seq_len(nrow(s)), each = 2), time = c(rbind(s$t1, s$t2)),
      status = c(rbind(s$event1, s$event2)), x = rep(s$x, each = 2)
    )
  })
}
if (peer == "TMB") {
  if (!file.exists(dynlib("fgm"))) invisible(compile("fgm.cpp", "-O2"))
  dyn.load(dynlib("fgm"))
  f <- MakeADFun(tmb_data(samples[[1]]), list(z = rep(0, 7)), DLL = "fgm", silent = TRUE)
}
fit <- switch(peer, maxLik = by_maxlik, TMB = by_tmb, rjags = by_jags, mets = by_mets)
if (peer != "rjags") invisible(lapply(samples[1:3], fit))
spent <- system.time(results <- unlist(lapply(samples, fit)))
cat("\n", spent[["elapsed"]], spent[[1]] + spent[[2]], format(results, digits = 15), "\n")
