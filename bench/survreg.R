# Rscript survreg.R FILE MODE ROUNDS: fit every sample in FILE, ROUNDS times over.
# Prints the seconds for one sample, then each sample's estimates in jaxcr's order.
suppressMessages(library(survival))
args <- commandArgs(trailingOnly = TRUE)
all <- as.data.frame(matrix(readBin(args[1], "double", file.size(args[1]) / 8), ncol = as.integer(args[4])))
covariates <- sprintf("x%d", seq_len(ncol(all) - 4))
names(all) <- c("sample", "time", "cause", "count", covariates)
samples <- split(all, all$sample)

separate <- function(d) {
  fits <- lapply(1:2, function(k) {
    survreg(reformulate(c("1", covariates), bquote(Surv(time, cause == .(k)))), d, weights = count)
  })
  own <- lapply(fits, function(fit) c(1 / fit$scale, exp(coef(fit)[1])))
  c(unlist(own), unlist(lapply(fits, function(fit) coef(fit)[-1])))
}

# A common shape takes one fit only: each row stands once for each cause. It starts at the exponential fit,
# because survreg's own start fails when most units are withdrawn at the first failure.
shared <- function(d) {
  start <- c(log(2 * sum(d$time * d$count) / sum(d$cause > 0)), 0, 0)
  second <- rep(0:1, each = nrow(d))
  fit <- survreg(Surv(rep(d$time, 2), rep(d$cause, 2) == second + 1) ~ second, weights = rep(d$count, 2), init = start)
  c(1 / fit$scale, exp(cumsum(coef(fit))))
}

one <- get(args[2])
rounds <- as.integer(args[3])
seconds <- numeric(rounds)
for (round in seq_len(rounds)) seconds[round] <- system.time(found <- lapply(samples, one))[["elapsed"]]
cat(min(seconds) / length(samples), "\n")
for (each in found) cat(format(each, digits = 12), "\n")
