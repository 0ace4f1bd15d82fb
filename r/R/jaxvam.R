# The functions that make a fit or work on one. Each passes its arguments on to Python.

jaxvam <- function(formula = NULL, data, ...) {
  call <- match.call()
  if (is.data.frame(formula) || (missing(data) && !inherits(formula, "formula"))) { # data came first
    is_swapped <- names(call) %in% c("formula", "data")
    names(call)[is_swapped] <- ifelse(names(call)[is_swapped] == "data", "formula", "data")
    second <- if (!missing(data)) data
    data <- formula
    formula <- second
  }
  keywords <- list(...)
  for (name in intersect(names(keywords), "outcome_formula")) {
    if (inherits(keywords[[name]], "formula")) keywords[[name]] <- translate(keywords[[name]], data)
  }
  text <- if (inherits(formula, "formula")) translate(formula, data) else formula
  fit <- run("jaxvam", "fit", c(list(data, text), keywords), key_columns(data, keywords))
  structure(c(unclass(fit), list(call = call, formula = formula)), class = class(fit))
}

# Return the data's key columns with no rows, under the names that the results have for them.
key_columns <- function(data, keywords) {
  roles <- c("student", "teacher", "year", "grade", "subject", "school", "district")
  roles <- c(roles, names(keywords[["groups"]]))
  columns <- lapply(stats::setNames(nm = roles), function(role) {
    name <- if (is.null(keywords[[role]])) role else keywords[[role]]
    table <- if (role == "teacher" && !is.null(keywords[["links"]])) keywords[["links"]] else data
    if (is.data.frame(table) && length(name) == 1 && name %in% names(table)) table[[name]][0]
  })
  c(columns, list(effect_year = columns$year, last_year = columns$year))
}

load_fit <- function(path) run("jaxvam", "load", list(path))

jaxvam_simulate <- function(...) run("jaxvam", "simulate", list(...))

ratings <- function(fit, ...) run(a_fit(fit), "ratings", list(...))

steps <- function(fit, ...) run(a_fit(fit), "steps", list(...))

draws <- function(fit, n, ...) run(a_fit(fit), "draws", list(n, ...))

rankings <- function(fit, ...) run(a_fit(fit), "rankings", list(...))

unshrunk <- function(fit) run(a_fit(fit), "unshrunk")

corrected_variance <- function(fit) run(a_fit(fit), "corrected_variance")

validate <- function(fit, ...) run(a_fit(fit), "validate", list(...))

report <- function(fit, path, ...) {
  run(a_fit(fit), "report", list(path, ...))
  invisible(path)
}

a_fit <- function(fit) {
  if (!inherits(fit, "jaxvam")) refuse("Give a fit from jaxvam() or load_fit().", code = "bad-option")
  fit
}
