library(testthat)
library(jaxvam)

test_check("jaxvam")
