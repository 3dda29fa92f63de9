# Records lme4's, nlme's and survival's fits for test_textbook.py: Rscript dependent.R
# The tables are written beside it. They are published data, under the terms of their R packages:
# cbpp (lme4; Lesnoff et al. 2004), bacteria (MASS; Amanda Leach), retinopathy (survival; Huster et al.
# 1989), and from R itself Orange (Draper and Smith 1998) and LakeHuron (Brockwell and Davis 1991).
suppressMessages({ library(lme4); library(nlme); library(survival) })

keep <- function(table, name) {
  write.csv(table, paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
  read.csv(paste0(name, ".csv"))
}
cbpp <- keep(lme4::cbpp, "cbpp")
bacteria <- keep(with(MASS::bacteria, data.frame(y = 1 * (y == "y"), week, trt, ID)), "bacteria")
orange <- keep(Orange, "orange")
huron <- keep(data.frame(year = 1875:1972, level = c(LakeHuron)), "huron")
eyes <- keep(retinopathy[c("id", "futime", "status", "trt", "type", "risk")], "retinopathy")
theoph <- read.csv("../../../data/theophylline.csv")

mixed <- function(m) list(params = fixef(m), bse = sqrt(diag(as.matrix(vcov(m, use.hessian = FALSE)))),
                          sd = attr(VarCorr(m)[[1]], "stddev"), llf = c(logLik(m)))
curved <- function(m) {
  sd <- as.numeric(VarCorr(m)[, "StdDev"])
  list(params = fixef(m), bse = sqrt(diag(vcov(m))), sd = head(sd, -1), sigma = m$sigma,
       llf = c(logLik(update(m, method = "ML"))), fitted = c(fitted(m)))
}
serial <- function(order) {
  fit <- function(method) gls(level ~ year, huron, corARMA(form = ~year, p = order), method = method)
  m <- fit("REML")
  list(params = coef(m), bse = sqrt(diag(vcov(m))), sigma = m$sigma, llf = c(logLik(fit("ML"))),
       ar = coef(m$modelStruct$corStruct, unconstrained = FALSE))
}
cox <- coxph(Surv(futime, status) ~ trt + type + risk + cluster(id), eyes)
fits <- suppressWarnings(list(
  cbpp = mixed(glmer(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), cbpp, binomial)),
  bacteria = mixed(glmer(y ~ trt + I(week > 2) + (1 | ID), bacteria, binomial)),
  orange = curved(nlme(circumference ~ A / (1 + exp((m - age) / s)), orange, fixed = A + m + s ~ 1,
                       random = A ~ 1 | Tree, start = c(200, 700, 350), method = "REML")),
  theoph = curved(nlme(conc ~ SSfol(dose, time, ke, ka, cl), theoph, fixed = ke + ka + cl ~ 1,
                       random = list(subject = pdDiag(ka + cl ~ 1)), start = c(-2.5, 0.5, -3),
                       method = "REML")),
  huron1 = serial(1), huron2 = serial(2),
  retinopathy = list(params = coef(cox), bse = sqrt(diag(cox$var)))
))
entry <- function(name, text) sprintf('"%s": %s', name, text)
numbers <- function(v) paste0("[", paste(signif(v, 8), collapse = ", "), "]")
object <- function(texts, gap) paste0("{", paste(entry(names(texts), texts), collapse = gap), "}")
writeLines(object(sapply(fits, function(f) object(sapply(f, numbers), ", ")), ",\n "), "dependent.json")
