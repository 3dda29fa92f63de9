# Rewrites values.json: what R's own estimators give on the bundled tables. Run from this folder.
# Needs Debian's r-cran-locfit, r-cran-survival, r-cran-sandwich and r-cran-jsonlite.
# locfit's h is the half-width of the window; every h written out is the full width.
suppressMessages({library(locfit); library(survival); library(sandwich); library(jsonlite)})
read <- function(name) read.csv(file.path("..", "..", "..", "data", paste0(name, ".csv")))
cases <- list()
add <- function(...) cases[[length(cases) + 1]] <<- list(...)
kernels <- c(epanechnikov = "epan", uniform = "rect", tricube = "tcub", biweight = "bisq")

local_case <- function(data, response, covariate, at, h, order, kernel = "epanechnikov",
                       family = "gaussian", deriv = 0, y = NULL, trials = 1) {
  d <- read(data)
  if (is.null(y)) y <- d[[response]]
  fit <- locfit.raw(d[[covariate]], y, weights = trials, alpha = c(0, h / 2), deg = order,
                    kern = kernels[[kernel]], family = family, ev = at, deriv = rep(1, deriv), maxit = 100)
  value <- predict(fit, where = "fitp")
  add(source = "locfit", data = data, family = family, prior = "flat", deriv = deriv,
      formula = sprintf("%s ~ local(%s, h=%s, order=%d, kernel='%s')", response, covariate, h, order, kernel),
      at = setNames(list(at), covariate), mean = value)
}

times <- c(2.4, 10.1, 17.3, 21.05, 30.5, 41.1, 50.3)
for (order in 0:3) local_case("mcycle", "accel", "times", times, 15.1, order)
for (kernel in names(kernels)[-1]) local_case("mcycle", "accel", "times", times, 10.1, 1, kernel)
local_case("mcycle", "accel", "times", times, 15.1, 2, deriv = 1)
for (order in 0:2) local_case("coal", "disasters", "year", c(1851, 1875.5, 1890, 1930, 1962), 41, order, family = "poisson")
m <- read("mortality")
for (order in 0:1) local_case("mortality", "cbind(deaths, n - deaths)", "age", c(60, 70.5, 80, 90, 99), 21.5, order,
                              family = "binomial", y = m$deaths, trials = m$n)

for (order in 1:2) {
  fit <- loess(accel ~ times, read("mcycle"), span = 0.3, degree = order, surface = "direct")
  add(source = "loess", data = "mcycle", family = "gaussian", prior = "flat", deriv = 0,
      formula = sprintf("accel ~ local(times, span=0.3, order=%d, kernel='tricube')", order),
      at = list(times = times), mean = unname(predict(fit, data.frame(times = times))))
}

e <- read("ethanol")
at <- list(C = c(9, 12, 15), E = c(0.7, 0.9, 1.1))
for (order in 1:2) {
  fit <- locfit.raw(cbind(e$C / 20, e$E / 0.5), e$NOx, alpha = c(0, 0.5), deg = order, kern = "epan",
                    ev = as.vector(rbind(at$C / 20, at$E / 0.5)))
  add(source = "locfit", data = "ethanol", family = "gaussian", prior = "flat", deriv = 0,
      formula = sprintf("NOx ~ local(C, E, h=(20, 0.5), order=%d)", order), at = at,
      mean = predict(fit, where = "fitp"))
}

start_case <- function(data, family, formula, fit, covariance) {
  list(data = data, family = family, formula = formula, params = unname(coef(fit)),
       bse = unname(sqrt(diag(covariance))))
}
gaussian_fit <- lm(NOx ~ poly(E, 2), e)
poisson_fit <- glm(disasters ~ year, poisson, read("coal"), control = list(epsilon = 1e-13))
cox_fit <- coxph(Surv(time, status) ~ karno, read("veteran"), robust = TRUE)
starts <- list(
  start_case("ethanol", "gaussian", "NOx ~ local(E, h=0.3, order=1) + start(poly(E, 2))", gaussian_fit, sandwich(gaussian_fit)),
  start_case("coal", "poisson", "disasters ~ local(year, h=41, order=1) + start(year)", poisson_fit, sandwich(poisson_fit)),
  start_case("veteran", "cox", "Surv(time, status) ~ local(karno, h=60, order=1) + start(karno)", cox_fit, vcov(cox_fit))
)

versions <- sapply(c("base", "locfit", "survival", "sandwich"), function(p) as.character(packageVersion(p)))
write_json(list(versions = as.list(versions), curves = cases, starts = starts), "values.json",
           digits = 12, auto_unbox = TRUE, pretty = TRUE)
