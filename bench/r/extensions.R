# Rscript extensions.R CASE DATA.csv; prints the log-likelihood, then variance parameters.
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "designs.R"))
arguments <- commandArgs(trailingOnly = TRUE)
roster <- read.csv(arguments[2])
tight <- lme4_control(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-8))
variance <- function(fit, grouping) lme4::VarCorr(fit)[[grouping]][1, 1]

schools <- function() {
  teachers <- add_terms(roster, "teacher", "CP")
  both <- add_terms(roster, "school", "ZP", teachers$scores)
  fit <- lme4::lmer(
    with_students(c(teachers$terms, both$terms)), both$scores, REML = FALSE, control = tight
  )
  c(logLik(fit), variance(fit, "teacher1"), variance(fit, "school1"))
}

recurring <- function() {
  scores <- roster[!is.na(roster$y), ]
  scores$period <- factor(scores$year)
  scores$teacher <- factor(scores$teacher)
  parts <- lme4::lFormula(with_students("(1 | teacher)"), scores, REML = FALSE, control = tight)
  # Multiple membership: a score counts every meeting with a teacher, up to its own year.
  meetings <- merge(data.frame(score = seq_len(nrow(scores)), scores[c("student", "year")]),
                    roster[c("student", "year", "teacher")], by = "student")
  meetings <- meetings[meetings$year.y <= meetings$year.x, ]
  parts$reTrms$Ztlist[["1 | teacher"]] <- Matrix::sparseMatrix(
    match(meetings$teacher, levels(scores$teacher)), meetings$score, x = 1
  )
  parts$reTrms$Zt <- do.call(rbind, parts$reTrms$Ztlist)
  deviance <- do.call(lme4::mkLmerDevfun, parts)
  best <- lme4::optimizeLmer(deviance, "bobyqa", calc.derivs = FALSE, control = list(rhoend = 1e-8))
  fit <- lme4::mkMerMod(environment(deviance), best, parts$reTrms, parts$fr)
  c(logLik(fit), variance(fit, "teacher"))
}

ar1 <- function() {
  scores <- add_terms(roster, "teacher", "CP")$scores
  scores$all <- factor(1)
  # nlme wants nested groups, so the teachers are columns within one group of everybody.
  blocks <- lapply(seq_along(unique(roster$year)), function(g) {
    nlme::pdIdent(as.formula(sprintf("~ 0 + teacher%d_1:teacher%d", g, g)))
  })
  fit <- nlme::lme(
    y ~ 0 + period, scores, random = list(all = nlme::pdBlocked(blocks)),
    correlation = nlme::corAR1(form = ~ year | all / student),
    weights = nlme::varIdent(form = ~ 1 | period), method = "ML",
    control = nlme::lmeControl(maxIter = 200, msMaxIter = 200, apVar = FALSE)
  )
  c(logLik(fit), coef(fit$modelStruct$corStruct, unconstrained = FALSE))
}

lagged <- function() {
  scores <- roster[!is.na(roster$y), ]
  for (subject in c("math", "reading")) {
    before <- scores[scores$subject == subject, ]
    at <- match(paste(scores$student, scores$year - 1), paste(before$student, before$year))
    scores[[subject]] <- before$y[at]
  }
  scores <- na.omit(scores)
  fits <- lapply(split(scores, scores[c("subject", "grade")]), function(own) {
    model <- y ~ 0 + factor(year) + math + reading + (1 | teacher)
    lme4::lmer(model, own, REML = FALSE, control = tight)
  })
  c(sum(sapply(fits, logLik)), variance(fits$math.4, "teacher"), lme4::fixef(fits$math.4)["math"])
}

cat(sprintf("%.6f", match.fun(arguments[1])()), "\n")
