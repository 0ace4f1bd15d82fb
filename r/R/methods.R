# R's usual methods for a fit.

warn_of_unused <- function(...) {
  if (...length()) {
    named <- paste(names(list(...)), collapse = ", ")
    warning(condition(paste("Further arguments have no effect:", named), "no-effect", "warning"))
  }
}

print.jaxvam <- function(x, ...) {
  cat(sub("(?s)\n\n.*", "", x$summary(), perl = TRUE), "\n", sep = "")
  for (text in x$warnings) cat(strwrap(paste("Warning:", text), exdent = 2), sep = "\n")
  invisible(x)
}

summary.jaxvam <- function(object, ...) {
  structure(list(text = object$summary(...), coefficients = tidy(object)), class = "summary.jaxvam")
}

print.summary.jaxvam <- function(x, ...) {
  cat(x$text, "\n", sep = "")
  invisible(x)
}

fixef.jaxvam <- function(object, ...) {
  warn_of_unused(...)
  table <- object$fixed_effects
  stats::setNames(table$estimate, table$term)
}

coef.jaxvam <- fixef.jaxvam

vcov.jaxvam <- function(object, ...) {
  warn_of_unused(...)
  as.matrix(run("jaxvam.api.for_r", "fixed_covariance", list(object)))
}

confint.jaxvam <- function(object, parm = TRUE, level = 0.95, ...) {
  table <- tidy(object, conf.level = level, ...)
  limits <- cbind(`2.5 %` = table$conf.low, `97.5 %` = table$conf.high)
  rownames(limits) <- table$term
  limits[parm, , drop = FALSE]
}

ranef.jaxvam <- function(object, ...) {
  warn_of_unused(...)
  teacher <- if (!is.null(object$options$score)) object$teacher_effects
  others <- list(
    slopes = object$teacher_slopes, outcome = object$outcome_effects,
    attendance = object$attendance_effects
  )
  Filter(Negate(is.null), c(stats::setNames(list(teacher), object$rated), object$group_effects, others))
}

VarCorr.jaxvam <- function(x, sigma = 1, ...) {
  warn_of_unused(...)
  if (is.null(x$options$score)) {
    refuse('This fit has no scores. tidy(fit, "ran_pars") has its variances.', code = "not-in-fit")
  }
  square <- function(table) {
    table <- table[seq(ncol(table) - nrow(table) + 1, ncol(table))]
    matrix(unlist(table), nrow(table), dimnames = list(names(table), names(table)))
  }
  by_stage <- lapply(c(stats::setNames(list(x$teacher_cov), x$rated), x$group_cov), lapply, square)
  c(by_stage, list(residual = square(x$residual_cov)))
}

logLik.jaxvam <- function(object, ...) {
  warn_of_unused(...)
  structure(object$loglik, df = object$n_parameters, nobs = object$n_obs, class = "logLik")
}

formula.jaxvam <- function(x, ...) {
  formula <- .subset2(x, "formula")
  if (inherits(formula, "formula")) return(formula)
  refuse("The fit was not given an R formula. Call jaxvam() with a whole one.", code = "not-in-fit")
}

nobs.jaxvam <- function(object, ...) object$n_obs

fitted.jaxvam <- function(object, ...) {
  warn_of_unused(...)
  unname(object$fitted)
}

residuals.jaxvam <- function(object, type = c("conditional", "marginal", "scaled"), ...) {
  warn_of_unused(...)
  object$residuals[[match.arg(type)]]
}

predict.jaxvam <- function(object, newdata = NULL, se.fit = FALSE, ...) {
  if (is.null(newdata)) {
    if (se.fit) refuse("se.fit= needs newdata=.", code = "bad-option")
    return(fitted(object, ...))
  }
  predicted <- object$predict(newdata, ...)
  if (se.fit) list(fit = predicted$estimate, se.fit = predicted$std_error) else predicted$estimate
}

anova.jaxvam <- function(object, ...) run("jaxvam", "compare", list(object, ...))

plot.jaxvam <- function(x, which = "caterpillar", ...) {
  size <- grDevices::dev.size()
  drawn <- run("jaxvam.api.for_r", "picture", list(which, size[1], size[2], x, ...))
  channels <- array(as.integer(drawn$bytes), c(4, length(drawn$bytes) / 4 / drawn$height, drawn$height))
  grid::grid.newpage()
  grid::grid.raster(grDevices::as.raster(aperm(channels), max = 255))
  invisible(x)
}

BROOM <- c(
  std_error = "std.error", z = "statistic", p_value = "p.value", lower = "conf.low",
  upper = "conf.high", parameter = "term"
)

tidy.jaxvam <- function(x, effects = "fixed", conf.int = TRUE, conf.level = 0.95, ...) {
  warn_of_unused(...)
  if (conf.level != 0.95) refuse("Intervals are of 95%. Leave the level out.", code = "bad-option")
  if (length(effects) != 1 || !effects %in% c("fixed", "ran_pars", "ran_vals")) {
    refuse('Give effects= one of "fixed", "ran_pars" and "ran_vals".', code = "bad-option")
  }
  table <- switch(effects,
    fixed = x$fixed_effects,
    ran_pars = x$variance_parameters(),
    ran_vals = ranef(x)[[1]]
  )
  is_renamed <- names(table) %in% names(BROOM)
  names(table)[is_renamed] <- BROOM[names(table)[is_renamed]]
  as_tidy(if (conf.int) table else table[setdiff(names(table), c("conf.low", "conf.high"))])
}

glance.jaxvam <- function(x, ...) {
  warn_of_unused(...)
  as_tidy(data.frame(
    nobs = x$n_obs, df = x$n_parameters, logLik = x$loglik, AIC = x$aic, BIC = x$bic,
    converged = x$converged
  ))
}

as_tidy <- function(table) if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table
