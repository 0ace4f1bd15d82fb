# Rscript probit.R DATA.csv; prints "result LOGLIK SECONDS". A student has one teacher a year.
rows <- read.csv(commandArgs(trailingOnly = TRUE)[1])
students <- reshape(
  rows[c("student", "year", "teacher", "passed")],
  direction = "wide", idvar = c("student", "passed"), timevar = "year"
)
terms <- sprintf("(1 | %s)", grep("^teacher", names(students), value = TRUE))
invisible(loadNamespace("glmmTMB"))
seconds <- system.time(
  fit <- glmmTMB::glmmTMB(reformulate(terms, "passed"), students, family = binomial("probit"))
)
cat(sprintf("\nresult %.5f %.3f\n", logLik(fit), seconds[["elapsed"]]))
