# Translating an R formula into the text of a Python one. What has no exact equivalent is refused.

TERM_OPERATORS <- c("+" = "+", "-" = "-", ":" = ":", "*" = "*", "/" = "/", "^" = "**")
ARITHMETIC <- c("+" = "+", "-" = "-", "*" = "*", "/" = "/", "^" = "**", "%%" = "%", "%/%" = "//")
COMPARISONS <- c("<", "<=", ">", ">=", "==", "!=")
JAXVAM_TERMS <- c("prior", "class_mean")
FUNCTIONS <- c(
  log = "log", log2 = "log2", log10 = "log10", exp = "exp", sqrt = "np.sqrt", abs = "np.abs",
  log1p = "np.log1p", I = ""
)
# With R's arguments after the first, and their names in Python.
TRANSFORMS <- list(
  poly = c(degree = "degree", raw = "raw"),
  bs = c(df = "df", knots = "knots", degree = "degree"),
  scale = c(center = "center", scale = "scale")
)

# Return a formula as text. `data` tells which columns R would take for categories or numbers.
translate <- function(formula, data = NULL) {
  columns_where <- function(test) if (is.data.frame(data)) names(Filter(test, as.list(data)))
  context <- list(
    environment = environment(formula),
    categories = columns_where(function(column) is.factor(column) || is.character(column)),
    logicals = columns_where(is.logical),
    numbers = columns_where(is.numeric),
    times = columns_where(function(column) inherits(column, c("Date", "POSIXt")))
  )
  right <- term(formula[[length(formula)]], context)
  if (grepl("\\bC\\(", right)) warn_of_contrasts(formula, data)
  if (length(formula) == 2) right else paste(value(formula[[2]], context), "~", right)
}

# Categories always get treatment contrasts, so say when R was asked for others.
warn_of_contrasts <- function(formula, data) {
  used <- if (is.data.frame(data)) as.list(data)[intersect(all.vars(formula), names(data))]
  coded <- names(Filter(function(column) !is.null(attr(column, "contrasts")), used))
  asked <- c(
    sprintf("contrasts(%s)", coded),
    if (getOption("contrasts")[[1]] != "contr.treatment") "options(contrasts)"
  )
  for (setting in asked) {
    message <- paste(
      setting, "has no effect: each level is compared with the first. Choose that level with",
      "relevel(), get other comparisons from fit$contrast(), or make the codes columns of the data."
    )
    warning(condition(message, "no-effect", "warning"))
  }
}

untranslatable <- function(part, remedy = "Make it a column of the data, and name that.") {
  refuse("The formula's ", deparse1(part), " cannot be translated. ", remedy, code = "bad-formula")
}

function_of <- function(part) {
  head <- part[[1]]
  is_known <- is.call(head) && deparse1(head[[2]]) %in% c("base", "stats", "splines")
  deparse1(if (is_known) head[[3]] else head)
}

column <- function(part) {
  name <- as.character(part)
  if (name == ".") untranslatable(part, "Name each covariate.")
  if (name %in% PYTHON_WORDS) return(sprintf("Q('%s')", name))
  if (grepl("^[A-Za-z][A-Za-z0-9_]*$", name)) name else paste0("`", name, "`")
}

PYTHON_WORDS <- c(
  "False", "None", "True", "and", "as", "assert", "async", "await", "class", "continue", "def",
  "del", "elif", "except", "finally", "from", "global", "import", "is", "lambda", "nonlocal", "not",
  "or", "pass", "raise", "return", "try", "with", "yield"
)

# Return an R constant as Python source. `part` is the term to name if it is refused.
literal <- function(constant, part) {
  if (!is.atomic(constant) || is.object(constant) || !length(constant) || anyNA(constant)) {
    untranslatable(part)
  }
  texts <- if (is.logical(constant)) {
    ifelse(constant, "True", "False")
  } else if (is.character(constant)) {
    paste0("'", gsub("(['\\\\])", "\\\\\\1", enc2utf8(constant)), "'")
  } else {
    trimws(formatC(constant, digits = 15, format = "g", decimal.mark = ".")) # whatever OutDec is
  }
  if (length(texts) == 1) texts else paste0("[", paste(texts, collapse = ", "), "]")
}

# Translate a part of the right side, where operators combine terms.
term <- function(part, context, is_bracketed = FALSE) {
  if (is.name(part)) {
    is_category <- as.character(part) %in% c(context$categories, context$logicals)
    return(sprintf(if (is_category) "C(%s)" else "%s", column(part)))
  }
  if (!is.call(part)) {
    if (!is.numeric(part)) untranslatable(part)
    if (is_bracketed && part %in% 0:1) untranslatable(part, "Write it outside all brackets.")
    return(literal(part, part))
  }
  name <- function_of(part)
  inner <- function() vapply(as.list(part)[-1], term, "", context, is_bracketed || name == "(")
  if (name == "(") return(sprintf("(%s)", inner()))
  if (name %in% names(TERM_OPERATORS)) {
    sides <- if (length(part) == 2) c("", inner()) else inner()
    between <- if (name == ":") ":" else sprintf(" %s ", TERM_OPERATORS[name])
    return(trimws(paste(sides, collapse = between)))
  }
  if (name %in% c("|", "||")) {
    untranslatable(part, "Teachers and students need no term; for others, see groups= and slopes=.")
  }
  if (name == "offset") untranslatable(part, "Subtract it on the left, as in y - x ~ 1.")
  if (name %in% c("factor", "as.factor", "relevel")) return(category(part, context))
  if (name %in% names(TRANSFORMS)) return(transformed(part, context))
  if (!name %in% c(names(FUNCTIONS), JAXVAM_TERMS)) untranslatable(part)
  form <- if (name != "I") "%s" else if (is_logical(part, context)) "C%s" else "I%s"
  sprintf(form, value(part, context))
}

is_logical <- function(part, context) {
  if (!is.call(part)) return(is.logical(part) || as.character(part) %in% context$logicals)
  name <- function_of(part)
  if (name %in% c("(", "I")) is_logical(part[[2]], context) else name %in% c(COMPARISONS, "&", "|", "!")
}

# Translate factor(), as.factor() or relevel().
category <- function(part, context) {
  level <- NULL
  if (function_of(part) == "relevel") {
    matched <- match.call(function(x, ref) NULL, part)
    level <- eval(matched$ref, context$environment)
    if (!is.character(level)) untranslatable(part, "Name the level as text.")
    part <- if (is.name(matched$x)) call("factor", matched$x) else matched$x
  }
  is_plain <- function_of(part) %in% c("factor", "as.factor") && length(part) == 2
  if (!is_plain || !is.name(part[[2]])) untranslatable(part)
  if (is.null(level)) return(sprintf("C(%s)", column(part[[2]])))
  if (as.character(part[[2]]) %in% context$numbers) level <- as.numeric(level)
  sprintf("C(%s, contr.treatment(base=%s))", column(part[[2]]), literal(level, part))
}

# Translate poly(), bs() or scale().
transformed <- function(part, context) {
  known <- TRANSFORMS[[function_of(part)]]
  signature <- as.function(c(alist(x = ), as.list(known), list(NULL)))
  matched <- tryCatch(as.list(match.call(signature, part)), error = function(e) untranslatable(part))
  settings <- vapply(intersect(names(known), names(matched)), function(name) {
    constant <- tryCatch(eval(matched[[name]], context$environment), error = function(e) NULL)
    text <- literal(constant, part)
    sprintf(if (name == "knots" && length(constant) == 1) "%s=[%s]" else "%s=%s", known[[name]], text)
  }, "")
  sprintf("%s(%s)", function_of(part), paste(c(value(matched$x, context), settings), collapse = ", "))
}

# Translate arithmetic. Each operation is bracketed, since the languages rank operators differently.
value <- function(part, context) {
  if (is.name(part)) return(column(part))
  if (!is.call(part)) return(literal(part, part))
  name <- function_of(part)
  if (!is.null(names(part))) untranslatable(part)
  # Python would compare a category's text, or a date, as a number.
  operands <- Filter(is.name, as.list(part)[-1])
  if (any(as.character(operands) %in% c(context$categories, context$times))) untranslatable(part)
  inner <- vapply(as.list(part)[-1], value, "", context)
  if (name %in% JAXVAM_TERMS) return(sprintf("%s(%s)", name, paste(inner, collapse = ", ")))
  if (name == "(") return(inner)
  # In Python a comparison is no number: two of them would add up as "or".
  if (length(inner) == 1) {
    if (name %in% c("-", "+")) return(sprintf("(%s%s)", name, inner))
    if (name == "!") return(sprintf("(1 * (%s == 0))", inner))
    if (name %in% names(FUNCTIONS)) return(sprintf("%s(%s)", FUNCTIONS[name], inner))
  } else if (length(inner) == 2) {
    if (name %in% c("&", "|")) return(sprintf("(1 * ((%s != 0) %s (%s != 0)))", inner[1], name, inner[2]))
    if (name %in% COMPARISONS) return(sprintf("(1 * (%s %s %s))", inner[1], name, inner[2]))
    if (name %in% names(ARITHMETIC)) return(sprintf("(%s %s %s)", inner[1], ARITHMETIC[name], inner[2]))
  }
  untranslatable(part)
}
