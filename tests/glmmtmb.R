# One case's reference numbers, as JSON. glmmtmb.py runs this.
# Made with glmmTMB 1.1.5 and lme4 1.1-31.
task <- jsonlite::fromJSON(commandArgs(TRUE)[1])
data <- read.csv(task$data, stringsAsFactors = TRUE)
formula <- as.formula(task$formula)
or <- function(given, default) if (is.null(given)) default else given
column <- or(task$var_weights, or(task$trials, task$weights))

if (task$family == "gaussian" && !is.null(column)) {
  model <- lme4::lmer(formula, data, weights = data[[column]], REML = isTRUE(task$reml))
} else if (task$family == "binomial") {
  model <- lme4::glmer(formula, data, binomial, weights = data[[column]])
} else {
  suppressMessages(library(glmmTMB))
  family <- switch(task$family, negative_binomial = nbinom2(), gamma = Gamma("log"),
                   truncated_negative_binomial = truncated_nbinom2(), beta = beta_family(),
                   get(task$family)())
  # glmmTMB's own weights are frequencies. A precision weight multiplies the gamma's shape.
  dispersion <- if (is.null(column)) or(task$dispersion, "~ 1") else sprintf("~ offset(log(%s))", column)
  model <- glmmTMB(formula, data, family, ziformula = as.formula(or(task$zi, "~ 0")),
                   dispformula = as.formula(dispersion))
}
table <- coef(summary(model))
covariances <- lme4::VarCorr(model)
if (is.list(table)) {
  table <- rbind(table$cond, table$zi, if (!is.null(task$dispersion)) table$disp)
  covariances <- covariances$cond
}
deviations <- sort(unname(c(numeric(), unlist(lapply(covariances, attr, "stddev")))))
found <- list(table = unname(table[, 1:2, drop = FALSE]), deviations = I(deviations),
              llf = as.numeric(logLik(model)), n_params = attr(logLik(model), "df"))
if (inherits(model, "glmmTMB")) {
  predicted <- predict(model, type = "response", re.form = NA, se.fit = TRUE)
  found$predicted <- unname(head(cbind(predicted$fit, predicted$se.fit), 3))
} else {
  found$sigma <- sigma(model)
}
cat(jsonlite::toJSON(found, digits = I(7), auto_unbox = TRUE))
