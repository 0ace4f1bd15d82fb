# The functions that make a fit or work on one. Each only forwards.

jaxvam <- function(formula = NULL, data, ...) {
  call <- match.call()
  if (is.data.frame(formula) || (missing(data) && !inherits(formula, "formula"))) { # data came first
    is_swapped <- names(call) %in% c("formula", "data")
    names(call)[is_swapped] <- ifelse(names(call)[is_swapped] == "data", "formula", "data")
    given <- if (!missing(data)) data
    data <- formula
    formula <- given
  }
  keywords <- list(...)
  for (name in intersect(names(keywords), "outcome_formula")) {
    if (inherits(keywords[[name]], "formula")) keywords[[name]] <- translate(keywords[[name]], data)
  }
  text <- if (inherits(formula, "formula")) translate(formula, data) else formula
  fit <- run("jaxvam", "fit", c(list(data, text), keywords), key_columns(data, keywords))
  structure(c(unclass(fit), list(call = call, formula = formula)), class = class(fit))
}

# Without rows, under the names that results have for them.
key_columns <- function(data, keywords) {
  roles <- c("student", "teacher", "year", "grade", "subject", "school", names(keywords[["groups"]]))
  found <- lapply(stats::setNames(nm = roles), function(role) {
    name <- if (is.null(keywords[[role]])) role else keywords[[role]]
    table <- if (role == "teacher" && !is.null(keywords[["links"]])) keywords[["links"]] else data
    if (is.data.frame(table) && length(name) == 1 && name %in% names(table)) table[[name]][0]
  })
  c(found, list(effect_year = found$year, last_year = found$year))
}

load_fit <- function(path) run("jaxvam", "load", list(path))

jaxvam_simulate <- function(...) run("jaxvam", "simulate", list(...))

ratings <- function(fit, ...) run(a_fit(fit), "ratings", list(...))

validate <- function(fit, ...) run(a_fit(fit), "validate", list(...))

report <- function(fit, path, ...) {
  run(a_fit(fit), "report", list(path, ...))
  invisible(path)
}

a_fit <- function(fit) {
  if (!inherits(fit, "jaxvam")) refuse("Give a fit from jaxvam() or load_fit().", code = "bad-option")
  fit
}
