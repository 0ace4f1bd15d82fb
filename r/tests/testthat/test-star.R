test_that("Project STAR has lme4's log-likelihood", {
  skip_if_not_installed("lme4")
  skip_if_not_installed("mlmRev")
  star <- mlmRev::star
  fit <- jaxvam(
    math ~ 0 + gr + cltype, star,
    student = "id", teacher = "tch", year = "gr", persistence = "ZP", residual = "diagonal"
  )
  # lme4 has one residual variance, and this model one a grade. With no slope in common, the
  # grades are apart.
  apart <- update(fit, . ~ . - cltype + gr:cltype)
  theirs <- lapply(split(star, star$gr), function(own) {
    lme4::lmer(math ~ cltype + (1 | tch), own, REML = FALSE)
  })
  expect_lt(abs(logLik(apart) - sum(sapply(theirs, logLik))), 1e-3)
  expect_lt(abs(AIC(apart) - sum(sapply(theirs, AIC))), 2e-3)
  expect_equal(VarCorr(apart)$teacher$K[1, 1], VarCorr(theirs$K)$tch[1, 1], tolerance = 1e-3)
  ours <- subset(ranef(apart)$teacher, year == "K" & n_scored > 0)
  expect_equal(ours$estimate, ranef(theirs$K)$tch[as.character(ours$teacher), 1], tolerance = 1e-3)
  expect_equal(anova(fit, apart)$tests$df, 6)
})

test_that("and with effects that persist in full", {
  skip_if_not_installed("mlmRev")
  fit <- jaxvam(
    math ~ 0 + gr, mlmRev::star, student = "id", teacher = "tch", year = "gr", persistence = "CP"
  )
  expect_lt(abs(logLik(fit) - -120724.6913), 2e-3) # from lme4 1.1-31, by bench/r/peer.R
})
