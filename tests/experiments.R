# One design's reference numbers, as JSON. experiments.py runs this.
# Made with lme4 1.1-31, lmerTest 3.1-3, pbkrtest 0.5.2 and emmeans 1.8.4.
suppressMessages({library(lmerTest); library(emmeans)})
task <- jsonlite::fromJSON(commandArgs(TRUE)[1])
data <- read.csv(task$data, stringsAsFactors = TRUE)
formula <- as.formula(task$formula)
emm_options(pbkrtest.limit = 1e5, lmerTest.limit = 1e5)
plain <- function(table, columns) unname(as.matrix(as.data.frame(table)[, columns, drop = FALSE]))

means <- function(model, regrid = "none", ...) {
  if (!length(task$means)) return(NULL)
  by <- if (length(task$means) > 1) task$means[2]
  grid <- emmeans(model, task$means[1], by = by, ...)
  table <- summary(grid, type = "response")
  if (regrid != "none") grid <- regrid(grid, regrid)
  compare <- function(adjust) {
    pairs <- summary(pairs(grid, adjust = adjust), infer = TRUE)
    plain(pairs, ncol(pairs) - c(6, 5, 4, 0, 3, 2))
  }
  list(table = plain(table, ncol(table) - 4:0), tukey = compare("tukey"), holm = compare("holm"))
}

tests <- function(model, ddf) {
  terms <- function(type) {
    table <- anova(model, type = type, ddf = ddf)
    list(names = I(rownames(table)), rows = plain(table, c("F value", "NumDF", "DenDF", "Pr(>F)")))
  }
  list(coefficients = plain(coef(summary(model, ddf = ddf)), 1:3), type2 = terms(2),
       type3 = terms(3), means = means(model, lmer.df = tolower(ddf)))
}

if (task$family == "gaussian") {
  control <- lmerControl(calc.derivs = FALSE, optCtrl = list(xtol_abs = 1e-10, ftol_abs = 1e-12))
  model <- lmer(formula, data, control = control)
  criterion <- structure(sprintf("%.4f", REMLcrit(model)), class = "json")
  out <- list(criterion = criterion, singular = isSingular(model),
              names = I(names(fixef(model))), satterthwaite = tests(model, "Satterthwaite"))
  if (!grepl("kenward", task$skip)) {
    out$`kenward-roger` <- tests(model, "Kenward-Roger")
    out$ml <- plain(coef(summary(lmer(formula, data, REML = FALSE, control = control))), 1:3)
  }
} else {
  model <- glmer(formula, data, task$family, control = glmerControl("bobyqa", tolPwrss = 1e-10))
  out <- list(link = means(model), response = means(model, "response"))
  out$link$table <- plain(emmeans(model, task$means[1], by = if (length(task$means) > 1)
    task$means[2]), length(task$means) + 1:5)
}
if (!grepl("profile", task$skip)) {
  limits <- confint(model, "theta_", oldNames = FALSE, quiet = TRUE)
  out$profile <- list(names = I(rownames(limits)), rows = unname(limits))
}
cat(jsonlite::toJSON(out, digits = I(7), auto_unbox = TRUE, na = "null", null = "null",
                     json_verbatim = TRUE))
