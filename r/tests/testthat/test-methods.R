test_that("the usual methods agree with the fit", {
  expect_output(print(usual), "Log-likelihood")
  expect_output(print(summary(usual)), "Fixed effects")
  expect_equal(c(AIC(usual), BIC(usual)), c(usual$aic, usual$bic))
  expect_equal(unname(fixef(usual)), tidy(usual)$estimate)
  expect_named(tidy(usual, conf.int = FALSE), c("term", "estimate", "std.error", "statistic", "p.value"))
  expect_equal(glance(usual)$nobs, sum(!is.na(scores$y)))
  expect_equal(fitted(usual) + residuals(usual), scores$y)
  variances <- tidy(usual, "ran_pars")
  expect_equal(variances$estimate[1], VarCorr(usual)$teacher[["1"]]["1", "1"])
  expect_equal(tail(variances$estimate, 1), VarCorr(usual)$residual[3, 3])
  both <- merge(ranef(usual)$teacher, drawn$teacher_effects)
  expect_gt(cor(both$estimate, both$effect), 0.7)
  expect_equal(confint(usual, 2)[1, 1], tidy(usual)$conf.low[2])
  expect_setequal(na.omit(ratings(usual, cuts = 0)$level), 1:2)
  piped <- scores |> jaxvam(y ~ factor(year), persistence = "CP", intervals = "plug-in")
  expect_equal(update(piped, seed = 1)[["loglik"]], usual$loglik)
  expect_warning(fixef(usual, add.dropped = TRUE), "no effect")
})

test_that("a new student gets the mean and the teacher's effect", {
  effect <- usual$teacher_effects[1, ]
  new <- data.frame(student = 0, year = effect$year, teacher = c(effect$teacher))
  found <- predict(usual, new, se.fit = TRUE)
  expect_equal(found$fit, unname(fixef(usual)[1]) + effect$estimate)
  expect_gt(found$se.fit, 0)
})

test_that("a plot is drawn on R's device", {
  pdf(NULL)
  on.exit(dev.off())
  plot(usual, year = 2)
  expect_gt(length(unique(c(grid::grid.get(grid::getNames()[1])$raster))), 20)
  expect_equal(code_of(plot(usual, "pie")), "bad-option")
  expect_error(plot(usual, main = "Effects"), "Its arguments are", class = "jaxvam_error")
})

test_that("a district is rated, checked and reported", {
  district <- jaxvam_simulate(
    "VP", n_students = 300, grades = 3:5, subjects = c("math", "reading"), error = 0.3, shared = 0.1
  )
  fit <- jaxvam(
    y ~ 0 + subject:factor(grade):factor(year) + class_mean(prior("math")), district$data,
    links = district$links, subject = "subject", grade = "grade", school = "school", prior = 2,
    reliability = c(math = 0.92, reading = 0.93), where = list(grade = 3:5)
  )
  rated <- ratings(fit, by = c("teacher", "subject"), years = "last", cuts = c(-2, 2))
  expect_true(all(rated$level %in% c(1:3, NA)) && is.logical(fit$teacher_effects$baseline))
  weighted <- ratings(fit, weights = c(last = 1), min_effect = 0.4)
  last <- merge(ratings(fit, years = "last"), weighted, by = "teacher")
  expect_equal(last$estimate.x, last$estimate.y)
  expect_true("growth_effect_size" %in% names(weighted))
  expect_true("tilt" %in% validate(fit)$check)
  expect_equal(rownames(VarCorr(fit)$residual)[1], "math 4")
  page <- report(fit, tempfile(fileext = ".html"), title = "Growth")
  expect_match(paste(readLines(page, warn = FALSE), collapse = ""), "<h1>Growth</h1>")
})

test_that("vcov gives the errors of the fixed effects and of their differences", {
  covariance <- vcov(usual)
  terms <- names(coef(usual))
  expect_equal(dimnames(covariance), list(terms, terms))
  expect_equal(unname(sqrt(diag(covariance))), tidy(usual)$std.error)
  weights <- c(1, -1, 0)
  expect_equal(sqrt(c(weights %*% covariance %*% weights)), usual$contrast(weights)$std_error)
})

test_that("ranks, draws, steps and unshrunk effects have the rows of the ratings", {
  rated <- ratings(usual)
  drawn <- draws(usual, 400, seed = 1)
  expect_equal(rownames(drawn), as.character(rated$teacher))
  expect_equal(unname(rowMeans(drawn)), rated$estimate, tolerance = 0.1)
  expect_equal(rankings(usual, share = 0.1)$rank, rank(-rated$estimate, na.last = "keep"))
  expect_setequal(unshrunk(usual)$teacher, rated$teacher[!is.na(rated$estimate)])
  expect_setequal(steps(usual)$teacher, unshrunk(usual)$teacher)
  expect_true(with(corrected_variance(usual), all(variance < uncorrected)))
})
