# Rscript families.R FILE MODEL NUMBERS: fit each sample in FILE, with standard errors, three times over.
# Prints the seconds for one sample, then each sample's log-likelihood. Like jaxcr's refits, optim starts at the
# estimate, which NUMBERS holds on the link scale; for a spline, its log knots follow.
suppressMessages(library(survival))
args <- commandArgs(trailingOnly = TRUE)
all <- read.csv(args[1])
samples <- split(all, all$sample)
numbers <- as.numeric(strsplit(args[3], ",")[[1]])
causes <- seq_len(max(all$cause))  # 0 is censored, and -1 unknown

by_survreg <- function(family, terms) function(d) {
  sum(sapply(causes, function(k) survreg(reformulate(terms, bquote(Surv(time, cause == .(k)))), d, dist = family)$loglik[2]))
}
maximum <- function(start, loglik) -optim(start, function(p) -loglik(p), method = "BFGS", hessian = TRUE)$value
level <- function(t, p) (t / exp(p[2]))^exp(p[1])
rate <- function(t, p) exp(p[1]) * level(t, p) / t

models <- list(
  lognormal = by_survreg("lognormal", "1"),
  loglogistic = by_survreg("loglogistic", "trt"),
  gamma = function(d) sum(sapply(causes, function(k) {
    failed <- d$time[d$cause == k]
    others <- d$time[d$cause != k]
    maximum(numbers[2 * k - 1:0], function(p) {
      sum(dgamma(failed, exp(p[1]), exp(p[2]), log = TRUE)) +
        sum(pgamma(others, exp(p[1]), exp(p[2]), lower.tail = FALSE, log.p = TRUE))
    })
  })),
  masked = function(d) maximum(numbers, function(p) {
    either <- (d$cause != 2) * rate(d$time, p[1:2]) + (d$cause != 1) * rate(d$time, p[3:4])
    sum(log(either) - level(d$time, p[1:2]) - level(d$time, p[3:4]))
  }),
  inspected = function(d) {
    cells <- aggregate(list(count = d$time), d[c("time", "upper", "cause")], length)
    maximum(numbers, function(p) sum(cells$count * mapply(function(from, to, k) {
      alive <- function(t) exp(-level(t, p[1:2]) - level(t, p[3:4]))
      log(if (k == 0) alive(from) else integrate(function(t) pmax(rate(t, p[2 * k - 1:0]) * alive(t), 0, na.rm = TRUE), from, to, stop.on.error = FALSE)$value)
    }, cells$time, cells$upper, cells$cause)))
  },
  spline = function(d) sum(sapply(causes, function(k) {
    x <- log(d$time)
    knots <- numbers[3 * length(causes) + 3 * k - 2:0]
    share <- (knots[3] - knots[2]) / (knots[3] - knots[1])
    bend <- function(n) pmax(x - knots[2], 0)^n - share * pmax(x - knots[1], 0)^n - (1 - share) * pmax(x - knots[3], 0)^n
    basis <- cbind(1, x, bend(3))
    slopes <- cbind(0, 1, 3 * bend(2))[d$cause == k, ]
    maximum(numbers[3 * k - 2:0], function(p) {
      logs <- basis %*% p
      sum((logs - x)[d$cause == k] + log(pmax(slopes %*% p, 1e-300))) - sum(exp(logs))
    })
  })),
  clayton = function(d) maximum(numbers, function(p) {
    grown <- sapply(causes, function(k) exp(2 * level(d$time, p[2 * k - 1:0])))
    own <- sapply(causes, function(k) (d$cause == k) * rate(d$time, p[2 * k - 1:0]))
    sum(log(rowSums(own * grown)) - 1.5 * log(rowSums(grown) - length(causes) + 1))
  })
)

seconds <- numeric(3)
for (round in 1:3) seconds[round] <- system.time(found <- sapply(samples, models[[args[2]]]))[["elapsed"]]
cat(min(seconds) / length(samples), "\n")
cat(format(found, digits = 12), "\n")
