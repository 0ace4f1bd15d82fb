# Finding or making the Python. It supplies the libraries; jaxvam's own source is the bundled one,
# so the two sides never differ in version.

state <- new.env()

bundled <- function() {
  folder <- system.file("python", package = "jaxvam")
  if (!file.exists(file.path(folder, "jaxvam", "__init__.py"))) {
    refuse(
      "The package was installed without its Python source. ",
      "In a clone, run: Rscript r/install.R",
      code = "missing-extra"
    )
  }
  folder
}

python_in <- function(folder) {
  file.path(folder, if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python")
}

# Return whether this Python is recent, can be embedded, and has jaxvam installed if that is asked.
is_usable <- function(python, needs_jaxvam) {
  code <- paste(
    "import importlib.metadata as m, sys, sysconfig",
    "assert sys.version_info >= (3, 11)",
    "assert sys.platform != 'linux' or sysconfig.get_config_var('Py_ENABLE_SHARED')",
    if (needs_jaxvam) "m.version('jaxvam')" else "import ensurepip",
    sep = "; "
  )
  nzchar(python) && file.exists(python) &&
    system2(python, c("-c", shQuote(code)), stdout = FALSE, stderr = FALSE) == 0
}

# R puts the system's libraries first, where another Python would load the system's libpython.
run_python <- function(python, arguments) {
  environment <- character()
  if (Sys.info()[["sysname"]] == "Linux") {
    code <- "import sysconfig; print(sysconfig.get_config_var('LIBDIR'))"
    folders <- c(system2(python, c("-c", shQuote(code)), stdout = TRUE), Sys.getenv("LD_LIBRARY_PATH"))
    environment <- paste0("LD_LIBRARY_PATH=", shQuote(paste(folders[nzchar(folders)], collapse = ":")))
  }
  system2(python, arguments, env = environment) == 0
}

# Make a virtual environment with jaxvam's libraries, and return its Python.
make_python <- function(folder) {
  names <- c("python3", "python", "py", sprintf("python3.%d", 20:11))
  base <- Find(function(python) is_usable(python, FALSE), Sys.which(names))
  if (is.null(base)) {
    refuse(
      "jaxvam needs Python 3.11 or later, with venv and its shared library, and found none. ",
      "Install one (on Debian, python3-venv and libpython3-dev), or set RETICULATE_PYTHON.",
      code = "missing-extra"
    )
  }
  message("Installing jaxvam's Python libraries into ", folder, ". This is done once.")
  python <- python_in(folder)
  is_made <- run_python(base, c("-m", "venv", "--clear", shQuote(folder))) &&
    run_python(python, c("-m", "pip", "install", "--quiet", shQuote(bundled())))
  if (!is_made) {
    refuse("Python's libraries could not be installed. See pip's message.", code = "missing-extra")
  }
  python
}

jaxvam_python <- function() {
  if (reticulate::py_available()) return(reticulate::py_exe())
  if (nzchar(asked <- Sys.getenv("RETICULATE_PYTHON"))) return(asked)
  private_environment <- file.path(tools::R_user_dir("jaxvam", "data"), "venv")
  environments <- c(Sys.getenv("VIRTUAL_ENV", ".venv"), private_environment)
  places <- c(python_in(environments), Sys.which(c("python3", "python")))
  python <- Find(function(python) is_usable(python, TRUE), places)
  if (is.null(python)) python <- make_python(private_environment)
  # Only the folder is resolved: a virtual environment's Python is a link out of it.
  file.path(normalizePath(dirname(python)), basename(python))
}

# Return the module jaxvam.api.for_r, starting Python the first time.
bridge <- function() {
  if (is.null(state$bridge)) {
    python <- jaxvam_python()
    if (!reticulate::py_available()) reticulate::use_python(python, required = TRUE)
    reticulate::import("sys", convert = FALSE)$path$insert(0L, bundled())
    state$bridge <- tryCatch(reticulate::import("jaxvam.api.for_r"), error = function(error) {
      refuse(
        "The Python at ", python, " cannot load jaxvam (", conditionMessage(error), "). Run: ",
        python, " -m pip install ", shQuote(bundled()),
        code = "missing-extra"
      )
    })
  }
  state$bridge
}
