# Rscript peer.R PEER DATA.csv MODEL; prints "result LOGLIK ITERATIONS".
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "designs.R"))
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
roster <- read.csv(arguments[2])
model <- arguments[3]

if (peer == "GPvam") {
  roster$year <- as.integer(factor(roster$year))
  fit <- GPvam::GPvam(
    roster[c("student", "teacher", "year", "y")],
    fixed_effects = formula(~ as.factor(year) + 0), persistence = model, REML = FALSE,
    verbose = FALSE
  )
  result <- c(fit$loglik, fit$iter)
} else {
  design <- add_terms(roster, "teacher", model)
  formula <- with_students(design$terms)
  if (peer == "lme4") {
    fit <- lme4::lmer(formula, design$scores, REML = FALSE, control = lme4_control())
    result <- c(logLik(fit), fit@optinfo$feval)
  } else {
    fit <- glmmTMB::glmmTMB(formula, design$scores, dispformula = ~0, se = FALSE)
    result <- c(-fit$fit$objective, fit$fit$iterations)
  }
}
cat(sprintf("\nresult %.4f %d\n", result[1], as.integer(result[2])))
