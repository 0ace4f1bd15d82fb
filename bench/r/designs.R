# Teacher terms for programs that know nothing of persistence.

# The scored rows, with a factor `unit<g>` for the year-g unit and a 0/1 column for each of its
# effects. Returns the rows, and the random terms of a formula.
add_terms <- function(roster, column, persistence, scores = roster[!is.na(roster$y), ]) {
  years <- sort(unique(roster$year))
  scores$period <- factor(scores$year)
  terms <- NULL
  for (g in seq_along(years)) {
    that_year <- roster[roster$year == years[g], ]
    unit <- that_year[[column]][match(scores$student, that_year$student)]
    has_unit <- !is.na(unit)
    grouping <- paste0(column, g)
    # Any level will do where there is no unit, since its columns are zero there.
    scores[[grouping]] <- factor(replace(unit, !has_unit, unit[has_unit][1]))
    later <- years[g:length(years)]
    effects <- switch(persistence, GP = as.list(later), CP = list(later), ZP = list(years[g]))
    labels <- paste0(grouping, "_", seq_along(effects))
    for (e in seq_along(effects)) {
      scores[[labels[e]]] <- 1 * (has_unit & scores$year %in% effects[[e]])
    }
    terms <- c(terms, paste0("(0 + ", paste(labels, collapse = " + "), " | ", grouping, ")"))
  }
  list(scores = scores, terms = terms)
}

# An unstructured R is a random effect per student and year, beside a redundant residual.
with_students <- function(terms) reformulate(c("0", "period", "(0 + period | student)", terms), "y")

lme4_control <- function(...) {
  lme4::lmerControl(check.nobs.vs.nRE = "ignore", calc.derivs = FALSE, ...)
}
