# One roster serves most tests, so that few programs are compiled.
drawn <- jaxvam_simulate("CP", n_students = 300, seed = 1)
scores <- drawn$data
quick <- function(...) jaxvam(..., persistence = "CP", intervals = "plug-in")
usual <- quick(scores)

code_of <- function(expression) tryCatch(expression, jaxvam_error = function(error) error$code)
