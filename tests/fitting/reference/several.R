# Rewrites several.json: R's models with several linear predictors, all straight lines, in
# localbayes's names and signs. Run from this folder. Needs Debian's r-cran-mass, r-cran-nnet,
# r-cran-pscl, r-cran-nlme, r-cran-glmmtmb, r-cran-ordinal and r-cran-jsonlite.
suppressMessages({library(MASS); library(nnet); library(pscl); library(nlme); library(glmmTMB); library(jsonlite)})
set.seed(1)
n <- 400
d <- data.frame(x = round(runif(n, 0, 2), 2), z = round(rnorm(n), 2), g = factor(sample(letters[1:3], n, TRUE)),
                t = round(runif(n, 0.5, 2), 1), id = factor(rep(1:25, each = 16)))
eta <- with(d, 0.8 * x - 0.5 * (g == "b"))
spread <- with(d, exp(0.5 * z + 0.6 * (g == "c")))
kept <- with(d, runif(n) > plogis(-1.2 + 0.6 * x + 0.5 * z - 0.7 * (g == "c")))
own <- rnorm(25, 0, 0.7)[d$id]
d$y <- round(rnorm(n, eta, sqrt(spread)), 2)
d$rating <- cut(eta + own + rlogis(n), c(-Inf, -0.5, 0.6, 1.8, Inf), c("poor", "fair", "good", "best"), ordered_result = TRUE)
d$mode <- factor(c("bus", "car", "rail")[max.col(cbind(0, eta - 0.5, 0.5 - eta + d$z) - log(rexp(3 * n)))])
d$count <- kept * rpois(n, d$t * exp(0.7 + eta))
d$wide <- kept * rnbinom(n, 3, mu = exp(1 + eta))
d$nested <- kept * rpois(n, exp(1 + eta + own))
d$visits <- rnbinom(n, 3 / spread, mu = exp(1 + eta))
d$share <- round(rbeta(n, 20 / spread * plogis(eta - 0.5), 20 / spread * plogis(0.5 - eta)), 4)
new <- d[1:6, ]

named <- function(values, prefix = "", labels = names(values))
  setNames(as.list(values), paste0(prefix, sub("^g([bc])$", "g[T.\\1]", sub("(Intercept)", "Intercept", labels, fixed = TRUE))))
case <- function(peer, formula, options, params, se, llf, ...)
  list(peer = peer, formula = formula, options = options, params = params,
       bse = setNames(as.list(se), names(params)), llf = c(llf), ...)
errors <- function(fit) sqrt(diag(vcov(fit)))
side <- function(text) model.matrix(as.formula(text), new)

ordered_logit <- function(formula) {
  fit <- polr(as.formula(formula), d, Hess = TRUE, control = list(reltol = 1e-15, maxit = 1000))
  case("polr", formula, list(family = "ordinal"), named(c(coef(fit), fit$zeta)), errors(fit), logLik(fit),
       levels = as.data.frame(predict(fit, new, "probs")))
}
classes <- function(formula) {
  fit <- multinom(as.formula(formula), d, Hess = TRUE, reltol = 1e-15, maxit = 1000, trace = FALSE)
  params <- do.call(c, lapply(rownames(coef(fit)), function(level) named(coef(fit)[level, ], paste0(level, ": "))))
  case("multinom", formula, list(family = "multinomial"), params, errors(fit), logLik(fit),
       levels = as.data.frame(predict(fit, new, "probs")))
}
zeros <- function(peer, dist, formula, zero = "~ x + z + g") {
  control <- get(paste0(peer, ".control"))(reltol = 1e-15)
  fit <- get(peer)(as.formula(paste(formula, sub("~", "|", zero))), d, dist = dist, control = control)
  hurdle <- peer == "hurdle"
  gamma <- fit$coefficients$zero * if (hurdle) -1 else 1
  params <- c(named(fit$coefficients$count), named(gamma, "zero: "))
  if (dist == "negbin") params$`variance: Intercept` <- -log(unname(fit$theta))
  p <- predict(fit, new, "prob", at = 0:1000)
  mean <- predict(fit, new)
  case(paste(peer, dist), formula,
       list(family = if (dist == "negbin") "negativebinomial" else dist, zero = zero, hurdle = hurdle),
       params, c(errors(fit), fit$SE.logtheta), logLik(fit),
       curves = list(mean = mean, sd = sqrt(c(p %*% (0:1000)^2) - mean^2), zero = c(plogis(side(zero) %*% gamma)),
                     link = log(predict(fit, new, "count"))))
}
# gls models the log of the standard deviation. `llf` is that of the fit by maximum likelihood.
spreads <- function(formula, variance, weights) {
  control <- glsControl(opt = "optim", msTol = 1e-15, tolerance = 1e-12, msMaxIter = 1000)
  fits <- lapply(c("REML", "ML"), function(method) gls(as.formula(formula), d, weights = weights, method = method, control = control))
  fit <- fits[[1]]
  X <- model.matrix(as.formula(variance), d)
  gamma <- qr.solve(X, 2 * log(attr(fit$residuals, "std")))
  # apVar ends with the log of sigma.
  se <- 2 * sqrt(diag(fit$apVar))[c(ncol(X), seq_len(ncol(X) - 1))]
  stopifnot(all.equal(unname(gamma[-1]), 2 * unname(coef(fit$modelStruct))))
  mean <- c(predict(fit, new))
  sd <- c(exp(side(variance) %*% gamma / 2))
  case("gls", formula, list(variance = variance), c(named(coef(fit)), named(gamma, "variance: ")), c(errors(fit), se),
       logLik(fits[[2]]), restricted_llf = c(logLik(fit)), curves = list(mean = mean, sd = sd), zscores = (new$y - mean) / sd)
}
# glmmTMB models the log of theta, or of the precision.
tight <- glmmTMBControl(optCtrl = list(rel.tol = 1e-13, sing.tol = 1e-20, iter.max = 1000, eval.max = 1000))
dispersed <- function(formula, family, variance = "~ z + g") {
  beta <- family == "beta"
  fit <- glmmTMB(as.formula(formula), d, if (beta) beta_family() else nbinom2(), dispformula = as.formula(variance), control = tight)
  mean <- predict(fit, new, type = "response")
  phi <- predict(fit, new, type = "disp")
  case(paste("glmmTMB", family), formula, list(family = family, variance = variance),
       c(named(fixef(fit)$cond), named(-fixef(fit)$disp, "variance: ")), sqrt(diag(vcov(fit, full = TRUE))), logLik(fit),
       curves = list(mean = mean, sd = sqrt(if (beta) mean * (1 - mean) / (1 + phi) else mean + mean^2 / phi), link = predict(fit, new)))
}
mixed_ratings <- function(formula) {
  fit <- ordinal::clmm(as.formula(formula), d)
  params <- c(fit$beta, fit$alpha)
  case("clmm", formula, list(family = "ordinal"), named(params), errors(fit)[names(params)], logLik(fit), group_sd = c(fit$ST$id))
}
mixed_zeros <- function(formula, zero = "~ x + z + g") {
  fit <- glmmTMB(as.formula(formula), d, poisson(), ziformula = as.formula(zero))
  params <- c(named(fixef(fit)$cond), named(fixef(fit)$zi, "zero: "))
  case("glmmTMB poisson", formula, list(family = "poisson", zero = zero), params,
       sqrt(diag(vcov(fit, full = TRUE)))[seq_along(params)], logLik(fit), group_sd = sqrt(c(VarCorr(fit)$cond$id)))
}

write_json(list(
  fixed = list(
    ordered_logit("rating ~ x + z + g"),
    classes("mode ~ x + z + g"),
    zeros("zeroinfl", "poisson", "count ~ x + g + offset(log(t))"),
    zeros("zeroinfl", "negbin", "wide ~ x + g"),
    zeros("hurdle", "poisson", "count ~ x + g + offset(log(t))"),
    zeros("hurdle", "negbin", "wide ~ x + g"),
    spreads("y ~ x + g", "~ z", varExp(form = ~z)),
    spreads("y ~ x + g", "~ z + g", varComb(varExp(form = ~z), varIdent(c(b = 1, c = 1), ~ 1 | g))),
    dispersed("visits ~ x + g", "negativebinomial"),
    dispersed("share ~ x + g", "beta")
  ),
  mixed = list(mixed_ratings("rating ~ x + g + (1 | id)"), mixed_zeros("nested ~ x + g + (1 | id)")),
  ratings = levels(d$rating),
  data = d
), "several.json", digits = I(9), auto_unbox = TRUE, pretty = TRUE, dataframe = "columns", rownames = FALSE)
