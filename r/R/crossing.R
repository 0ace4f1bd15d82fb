# Passing values and conditions to Python and back. jaxvam/api/for_r.py is the other half.

# Return an error or a warning, with Python's None, True and False spelt as in R.
condition <- function(message, code, kind) {
  message <- gsub("=None\\b", "=NULL", gsub("=(True|False)\\b", "=\\U\\1", message, perl = TRUE))
  classes <- c(paste0("jaxvam_", kind), kind, "condition")
  structure(list(message = message, call = NULL, code = code), class = classes)
}

refuse <- function(..., code) stop(condition(paste0(...), code, "error"))

# Call the function `name` in Python, and raise its warnings and errors in R. `owner` is an object of
# ours, or the name of a module. `like` has the data's key columns, whose classes the results get.
run <- function(owner, name, arguments = list(), like = NULL) {
  if (!is.character(owner)) like <- .subset2(owner, "like")
  is_named <- if (is.null(names(arguments))) logical(length(arguments)) else nzchar(names(arguments))
  with_na <- Filter(function(value) is.atomic(value) && anyNA(value), arguments[is_named])
  if (length(with_na)) {
    refuse(names(with_na)[1], "= holds NA. Give a value, or leave it out.", code = "bad-option")
  }
  reply <- bridge()$call(
    to_python(owner), name,
    lapply(unname(arguments[!is_named]), to_python), lapply(arguments[is_named], to_python)
  )
  for (caught in reply$warnings) warning(condition(caught$message, caught$code, "warning"))
  if (!is.null(reply$error)) refuse(reply$error$message, code = reply$error$code)
  from_python(reply$value, like)
}

to_python <- function(value) {
  if (inherits(value, "jaxvam_object")) return(handle_of(value))
  if (is.data.frame(value)) return(bridge()$vector_from_r(pack(value)))
  if (inherits(value, "formula")) return(translate(value))
  if (is.null(value)) return(NULL)
  if (is.list(value)) return(lapply(value, to_python))
  if (is.object(value)) value <- stats::setNames(as.character(value), names(value))
  if (is.character(value)) value[] <- enc2utf8(with_home(value))
  items <- lapply(value, function(item) if (!is.na(item)) item)
  if (length(items) == 1 && is.null(names(items))) items[[1]] else items
}

# On Windows, R's ~ is the Documents folder, and Python's is the one above it.
with_home <- function(texts) {
  is_path <- grepl("^~($|[/\\\\])", texts)
  replace(texts, is_path, path.expand(texts[is_path]))
}

# Return a data frame or a column as plain lists and bytes, which vector_from_r in for_r.py reads.
pack <- function(vector) {
  if (inherits(vector, "POSIXlt")) vector <- as.POSIXct(vector)
  is_frame <- is.data.frame(vector)
  meaningful <- c("class", "dim", "levels", "tzone", "na_values", "na_range", if (is_frame) "names")
  meaning <- attributes(vector)[intersect(meaningful, names(attributes(vector)))]
  values <- unclass(vector)
  attributes(values) <- NULL
  content <- if (is_frame) {
    list(length = 0L, columns = lapply(values, pack))
  } else if (is.character(values)) {
    texts <- unique(values[!is.na(values)])
    list(bytes = writeBin(match(values, texts, nomatch = 0L), raw()), texts = as.list(enc2utf8(texts)))
  } else if (is.numeric(values) || is.logical(values)) {
    list(bytes = writeBin(values, raw()))
  } else {
    list(length = length(values))
  }
  c(list(kind = typeof(values), attributes = lapply(meaning, pack)), content)
}

# Return the reference to the Python object behind a fit or another result.
handle_of <- function(object) {
  handle <- .subset2(object, "handle")
  if (reticulate::py_is_null_xptr(handle)) {
    refuse(
      "This object is from another R session, and lived in its Python. Keep a fit with ",
      "fit$save(path), and open it with load_fit(path).",
      code = "not-in-fit"
    )
  }
  handle
}

# Return the R value that _to_r in for_r.py has described.
from_python <- function(reply, like = NULL) {
  integers <- function() readBin(reply$bytes, "integer", length(reply$bytes) / 4)
  doubles <- function() readBin(reply$bytes, "double", length(reply$bytes) / 8)
  texts <- function() as.character(unlist(reply$levels))[integers()]
  value <- switch(reply$kind,
    plain = return(reply$value),
    object = return(object(reply$handle, reply$class, like)),
    frame = return(frame(reply, like)),
    list = lapply(reply$items, from_python, like),
    double = replace(values <- doubles(), is.nan(values), NA),
    integer = integers(),
    boolean = as.logical(integers()),
    integer64 = whole_numbers(doubles(), integers()),
    text = texts(),
    date = as.Date(texts())
  )
  if (length(reply$names)) names(value) <- unlist(reply$names)
  value
}

# bit64 keeps a 64-bit integer in the bits of a double. Without bit64, they were given as doubles.
whole_numbers <- function(bits, halves) {
  if (requireNamespace("bit64", quietly = TRUE)) return(structure(bits, class = "integer64"))
  low <- halves[c(TRUE, FALSE)]
  halves[c(FALSE, TRUE)] * 2^32 + ifelse(is.na(low), 2^31, low %% 2^32)
}

frame <- function(reply, like) {
  columns <- stats::setNames(lapply(reply$columns, from_python), unlist(reply$names))
  for (name in intersect(names(columns), names(like))) {
    columns[[name]] <- with_class_of(columns[[name]], like[[name]])
  }
  table <- list2DF(columns)
  if (length(reply$rows)) row.names(table) <- unlist(reply$rows)
  table
}

# A key gets the class that it had in the data, so that the two can be joined.
with_class_of <- function(values, like) {
  converted <- if (is.factor(like)) {
    factor(as.character(values), levels(like), ordered = is.ordered(like))
  } else if (inherits(like, "integer64")) {
    bit64::as.integer64(values)
  } else if (inherits(like, "POSIXct") && is.character(values)) {
    as.POSIXct(values, tz = c(attr(like, "tzone"), "")[1], optional = TRUE)
  } else if (is.double(like) && !is.object(like) && is.numeric(values)) {
    as.double(values)
  } else {
    values
  }
  if (identical(is.na(converted), is.na(values))) converted else values
}

object <- function(handle, class, like) {
  structure(list(handle = handle, like = like), class = c(if (class == "Fit") "jaxvam", "jaxvam_object"))
}

`$.jaxvam_object` <- function(x, name) {
  if (name == "call") {
    if (!is.null(.subset2(x, "call"))) return(.subset2(x, "call"))
    refuse("This was not made by a call of jaxvam(). Call that, with the data.", code = "not-in-fit")
  }
  if (!name %in% .DollarNames(x)) {
    refuse("There is no member '", name, "'. See ?jaxvam for those of a fit.", code = "not-in-fit")
  }
  if (bridge()$is_method(handle_of(x), name)) function(...) run(x, name, list(...)) else run(x, name)
}

`[[.jaxvam_object` <- function(x, i, ...) if (is.character(i)) `$.jaxvam_object`(x, i) else .subset2(x, i)

.DollarNames.jaxvam_object <- function(x, pattern = "") {
  grep(pattern, unlist(bridge()$members(handle_of(x))), value = TRUE)
}

print.jaxvam_object <- function(x, ...) {
  cat(bridge()$text(handle_of(x)), "\n", sep = "")
  invisible(x)
}
