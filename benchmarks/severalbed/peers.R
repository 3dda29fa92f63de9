# Fits fit.csv by mgcv, and writes the distribution of each row of new.csv to out.csv.
# Usage, as in run.py: Rscript peers.R FOLDER FAMILY. Categories are numbered from 0.
suppressMessages({library(mgcv); library(Matrix)})
words <- commandArgs(TRUE)
setwd(words[1])
d <- read.csv("fit.csv", stringsAsFactors = TRUE)
new <- read.csv("new.csv")
term <- function(name) if (startsWith(name, "x")) sprintf("s(%s, k = %d)", name, min(10, length(unique(d[[name]])))) else name
terms <- sapply(names(d)[-1], term)
fit <- function(family, predictors, data = d) {
  formula <- reformulate(terms, "y")
  if (predictors > 1) formula <- c(formula, rep(list(reformulate(terms)), predictors - 1))
  gam(formula, family, data, method = "REML")
}
time <- system.time(out <- switch(words[2],
  gaulss = {
    p <- predict(fit(gaulss(), 2), new, type = "response")
    data.frame(mean = p[, 1], sd = 1 / p[, 2])
  },
  ziplss = {
    p <- predict(fit(ziplss(), 2), new)
    data.frame(link = p[, 1], zero = exp(-exp(p[, 2])))
  },
  ocat = data.frame(predict(fit(ocat(R = max(d$y) + 1), 1, transform(d, y = y + 1)), new, type = "response")),
  multinom = data.frame(predict(fit(multinom(K = max(d$y)), max(d$y)), new, type = "response"))
))
write.csv(cbind(out, seconds = sum(time[1:2])), "out.csv", row.names = FALSE)
