test_that("factors, dates, NA, tibbles and 64-bit IDs cross whole", {
  skip_if_not_installed("bit64")
  skip_if_not_installed("tibble")
  # Neighbours among these are one and the same double.
  large <- function(ids) bit64::as.integer64("9007199254740992") + match(ids, unique(ids))
  given <- tibble::tibble(
    pupil = large(scores$student), teacher = large(scores$teacher), y = scores$y,
    tested = as.Date(sprintf("%d-05-03", 2020 + scores$year)), notes = as.list(scores$y),
    school = factor(paste("\u00c9cole", scores$school))
  )
  fit <- quick(given, student = "pupil", year = "tested", school = "school")
  expect_equal(fit$loglik, usual$loglik)
  effects <- ranef(fit)$teacher
  expect_identical(sort(effects$teacher), sort(unique(given$teacher)))
  expect_identical(unique(effects$year), sort(unique(given$tested)))
  expect_identical(levels(ratings(fit)$school), levels(given$school))
  expect_identical(is.na(residuals(fit)), is.na(given$y))
  counted <- fit$students(teacher = effects$teacher[nrow(effects)])
  expect_true(nrow(counted) > 5 && all(as.character(counted$student) %in% as.character(given$pupil)))
})

test_that("text keeps its letters, its zeros and its NA, in any encoding", {
  number <- match(scores$teacher, unique(scores$teacher))
  given <- transform(scores, teacher = paste0(ifelse(number %% 2, "00", "Mu\u00f1oz "), number))
  given$teacher[1] <- NA
  given$teacher <- iconv(given$teacher, "UTF-8", "latin1")
  expect_setequal(ranef(quick(given))$teacher$teacher, enc2utf8(given$teacher[-1]))
})

test_that("an ordered factor gives the order of the years", {
  terms <- c("fall", "winter", "spring")
  fit <- quick(transform(scores, year = factor(terms[year], terms, ordered = TRUE)))
  expect_equal(fit$loglik, usual$loglik)
  expect_identical(unique(fit$teacher_effects$year), factor(terms, terms, ordered = TRUE))
})

test_that("warnings and refusals are conditions with their codes", {
  heard <- expect_warning(quick(scores, solver = "dense", probes = 8), class = "jaxvam_warning")
  expect_equal(heard$code, "no-effect")
  expect_equal(code_of(quick(scores[names(scores) != "teacher"])), "missing-column")
  expect_equal(code_of(quick(scores, persistance = "VP")), "bad-option")
  expect_equal(code_of(usual$ratings(yeers = 2)), "bad-option")
  expect_equal(code_of(usual$teacher_effect), "not-in-fit")
  expect_equal(code_of(quick(scores, prior = NA)), "bad-option")
  expect_error(usual$forecast(), "lasting=TRUE")
  wild <- transform(scores, y = replace(as.character(y), 7, "oops"))
  expect_error(quick(wild), "row 7 of the data")
})

test_that("a fit is kept by its own file, and not by saveRDS", {
  usual$save(path <- tempfile())
  expect_equal(ratings(load_fit(path))$estimate, ratings(usual)$estimate)
  expect_error(summary(unserialize(serialize(usual, NULL))), "load_fit")
})

test_that("a path under ~ is in R's home, though Python's is another", {
  home <- tempfile()
  dir.create(file.path(home, "only-in-r"), recursive = TRUE)
  before <- Sys.getenv("HOME")
  on.exit(Sys.setenv(HOME = before))
  Sys.setenv(HOME = home) # Python read its own as it started
  skip_if(path.expand("~") != home, "this R does not follow HOME")
  usual$save("~/only-in-r/fit.jaxvam")
  expect_true(file.exists(file.path(home, "only-in-r", "fit.jaxvam")))
  expect_equal(load_fit("~/only-in-r/fit.jaxvam")$loglik, usual$loglik)
  expect_equal(to_python("~ x"), "~ x")
})

test_that("a column of each class reaches Python with its meaning", {
  given <- data.frame(flag = c(TRUE, NA), blank = NA_character_, kind = addNA(factor(c("a", NA))))
  given$tokyo <- as.POSIXlt(c("2021-05-03 09:30", NA), tz = "Asia/Tokyo")
  given$scaled <- scale(c(1, 3), scale = FALSE)
  given$pair <- cbind(1:2, 3:4)
  given$inner <- data.frame(y = c(0.5, NA))
  given$bytes <- as.raw(1:2)
  frames <- reticulate::import("jaxvam.tables.formats.r_frames", convert = FALSE)
  table <- frames$r_table(to_python(given), frames$FileRequest("the data", list()))
  lines <- strsplit(reticulate::py_to_r(table$frame$to_csv(index = FALSE)), "\r?\n")[[1]]
  expect_equal(lines, c(
    "flag,blank,kind,tokyo,scaled,pair.1,pair.2,inner.y,bytes",
    "True,,a,2021-05-03 09:30:00,-1,1,3,0.5,[]",
    ",,,,1,2,4,,[]"
  ))
})
