# Rewrites plain.json: R's mixed and Cox models without smooth terms. Run from this folder.
# Needs Debian's r-cran-lme4, r-cran-survival and r-cran-jsonlite.
suppressMessages({library(lme4); library(survival); library(jsonlite)})
read <- function(name) read.csv(file.path("..", "..", "..", "data", paste0(name, ".csv")))
chicks <- transform(read("chicks"), diet = factor(diet), stage = ifelse(day > 10, "late", "early"))
veteran <- read("veteran")

mixed <- function(formula) {
  fit <- lmer(as.formula(formula), chicks, control = lmerControl(optimizer = "bobyqa"))
  list(formula = formula, params = fixef(fit), bse = sqrt(diag(as.matrix(vcov(fit)))),
       sigma = sigma(fit), fitted = fitted(fit)[seq(1, 500, 50)])
}
cox <- function(formula) {
  fit <- coxph(as.formula(formula), veteran, control = coxph.control(eps = 1e-12, toler.chol = 1e-13))
  list(formula = formula, params = coef(fit), bse = sqrt(diag(vcov(fit))),
       llf = fit$loglik[2], aic = AIC(fit))
}

write_json(list(
  mixed = lapply(c(
    "weight ~ 1 + (1 | chick)",
    "weight ~ day + diet + (1 | chick)",
    "weight ~ day * diet + (1 + day | chick)",
    "weight ~ 0 + diet + day + (1 + day || chick)",
    "weight ~ day + stage + (1 + stage | chick)",
    "weight ~ day + stage + (0 + stage | chick)",
    "weight ~ day + stage + (1 + stage || chick)"
  ), mixed),
  cox = lapply(c(
    "Surv(time, status) ~ karno + age + celltype",
    "Surv(time, status) ~ karno * age + strata(celltype)",
    "Surv(time / 3, time, status) ~ log(karno) + offset(age / 100)"
  ), cox)
), "plain.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
