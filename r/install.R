# Rscript r/install.R installs the R package, what it needs, and its Python.
here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
here <- gsub("~+~", " ", here, fixed = TRUE)

if (file.access(.libPaths()[1], 2) != 0) {
  user_library <- strsplit(Sys.getenv("R_LIBS_USER"), .Platform$path.sep)[[1]][1]
  dir.create(user_library, recursive = TRUE, showWarnings = FALSE)
  .libPaths(user_library)
}
lacking <- Filter(function(name) !nzchar(system.file(package = name)), c("generics", "reticulate"))
if (length(lacking)) {
  if ("@CRAN@" %in% getOption("repos")) utils::chooseCRANmirror(ind = 1)
  utils::install.packages(lacking)
}
source(file.path(here, "bundle.R"))
package <- bundle(file.path(here, ".."))
arguments <- c("CMD", "INSTALL", "-l", shQuote(.libPaths()[1]), shQuote(package))
if (system2(file.path(R.home("bin"), "R"), arguments) != 0) quit(status = 1)
cat("jaxvam will use the Python at", jaxvam::jaxvam_python(), "\n")
