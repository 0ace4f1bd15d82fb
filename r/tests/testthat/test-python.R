test_that("the Python that installs the libraries runs with its own libpython", {
  expect_true(run_python(jaxvam_python(), c("-c", shQuote("import ssl"))))
  expect_false(run_python(jaxvam_python(), c("-c", shQuote("raise SystemExit(1)"))))
})
