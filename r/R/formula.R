# An R formula as text for Python. What has no exact twin there is refused.

TERM_OPERATORS <- c("+" = "+", "-" = "-", ":" = ":", "*" = "*", "/" = "/", "^" = "**")
ARITHMETIC <- c(
  "+" = "+", "-" = "-", "*" = "*", "/" = "/", "^" = "**", "%%" = "%", "%/%" = "//", "<" = "<",
  "<=" = "<=", ">" = ">", ">=" = ">=", "==" = "==", "!=" = "!=", "&" = "&", "|" = "|"
)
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

# `data` tells which columns R would take as categories.
translate <- function(formula, data = NULL) {
  is_category <- function(column) is.factor(column) || is.character(column) || is.logical(column)
  context <- list(
    environment = environment(formula),
    categories = if (is.data.frame(data)) names(Filter(is_category, as.list(data)))
  )
  right <- term(formula[[length(formula)]], context)
  if (length(formula) == 2) right else paste(value(formula[[2]], context), "~", right)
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

literal <- function(given, part) {
  if (!is.atomic(given) || is.object(given) || !length(given) || anyNA(given)) untranslatable(part)
  texts <- if (is.logical(given)) {
    ifelse(given, "True", "False")
  } else if (is.character(given)) {
    paste0("'", gsub("(['\\\\])", "\\\\\\1", enc2utf8(given)), "'")
  } else {
    trimws(formatC(given, digits = 15, format = "g"))
  }
  if (length(texts) == 1) texts else paste0("[", paste(texts, collapse = ", "), "]")
}

term <- function(part, context) {
  if (is.name(part)) {
    name <- column(part)
    return(if (as.character(part) %in% context$categories) sprintf("C(%s)", name) else name)
  }
  if (!is.call(part)) return(if (is.numeric(part)) literal(part, part) else untranslatable(part))
  name <- function_of(part)
  inner <- function() vapply(as.list(part)[-1], term, "", context)
  if (name == "(") return(sprintf("(%s)", inner()))
  if (name %in% names(TERM_OPERATORS)) {
    sides <- if (length(part) == 2) c("", inner()) else inner()
    return(trimws(paste(sides, collapse = if (name == ":") ":" else sprintf(" %s ", TERM_OPERATORS[name]))))
  }
  if (name %in% c("|", "||")) {
    untranslatable(part, "Teachers and students need no term; for others, see groups= and slopes=.")
  }
  if (name == "offset") untranslatable(part, "Subtract it on the left, as in y - x ~ 1.")
  if (name %in% c("factor", "as.factor", "relevel")) return(category(part, context))
  if (name %in% names(TRANSFORMS)) return(transformed(part, context))
  if (name %in% c("prior", "class_mean")) return(value(part, context))
  if (!name %in% names(FUNCTIONS)) untranslatable(part)
  sprintf(if (name == "I") "I%s" else "%s", value(part, context))
}

category <- function(part, context) {
  reference <- ""
  if (function_of(part) == "relevel") {
    matched <- match.call(function(x, ref) NULL, part)
    level <- eval(matched$ref, context$environment)
    if (!is.character(level)) untranslatable(part, "Name the level as text.")
    reference <- sprintf(", contr.treatment(base=%s)", literal(level, part))
    part <- if (is.name(matched$x)) call("factor", matched$x) else matched$x
  }
  is_plain <- function_of(part) %in% c("factor", "as.factor") && length(part) == 2
  if (!is_plain || !is.name(part[[2]])) untranslatable(part)
  sprintf("C(%s%s)", column(part[[2]]), reference)
}

transformed <- function(part, context) {
  known <- TRANSFORMS[[function_of(part)]]
  signature <- as.function(c(alist(x = ), as.list(known), list(NULL)))
  matched <- tryCatch(as.list(match.call(signature, part)), error = function(e) untranslatable(part))
  settings <- vapply(intersect(names(known), names(matched)), function(name) {
    given <- tryCatch(eval(matched[[name]], context$environment), error = function(e) NULL)
    text <- literal(given, part)
    sprintf(if (name == "knots" && length(given) == 1) "%s=[%s]" else "%s=%s", known[[name]], text)
  }, "")
  sprintf("%s(%s)", function_of(part), paste(c(value(matched$x, context), settings), collapse = ", "))
}

# Arithmetic. Each operation is bracketed, since the two languages rank their operators differently.
value <- function(part, context) {
  if (is.name(part)) return(column(part))
  if (!is.call(part)) return(literal(part, part))
  name <- function_of(part)
  if (!is.null(names(part))) untranslatable(part)
  inner <- vapply(as.list(part)[-1], value, "", context)
  if (name %in% c("prior", "class_mean")) return(sprintf("%s(%s)", name, paste(inner, collapse = ", ")))
  if (name == "(") return(inner)
  if (length(inner) == 1 && name %in% c("-", "+")) return(sprintf("(%s%s)", name, inner))
  if (length(inner) == 1 && name %in% names(FUNCTIONS)) return(sprintf("%s(%s)", FUNCTIONS[name], inner))
  if (length(inner) != 2 || !name %in% names(ARITHMETIC)) untranslatable(part)
  found <- sprintf("(%s %s %s)", inner[1], ARITHMETIC[name], inner[2])
  # In Python a comparison is no number: two of them would add up as "or".
  if (name %in% c("<", "<=", ">", ">=", "==", "!=")) sprintf("(1 * %s)", found) else found
}
