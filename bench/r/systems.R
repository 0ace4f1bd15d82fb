# Fit one of the cases of tests/school_system.py in lme4: Rscript systems.R CASE FILE
# It prints the log-likelihood, the variance of a year's classes, and the slope on mathematics.
suppressMessages(library(lme4))
arguments <- commandArgs(TRUE)
case <- arguments[1]
scores <- read.csv(arguments[2])
scores <- scores[!is.na(scores$y), ]

earlier <- function(rows, name, years_back = 1) {
  setNames(data.frame(rows$student, rows$year + years_back, rows$y), c("student", "year", name))
}
math <- scores[scores$subject == "math", ]
if (case == "terms") {
  rows <- merge(math[math$term == "spring", ], earlier(math[math$term == "fall", ], "math", 0))
} else if (case == "science") {
  rows <- merge(scores[scores$subject == "science", ], earlier(math, "math"))
  rows <- merge(rows, earlier(scores[scores$subject == "reading", ], "reading"))
} else {
  rows <- merge(math, earlier(math, "math"))
}
rows$class <- paste(if (case == "schools") rows$school else rows$teacher, rows$year)
further <- switch(case,
  science = "+ reading", sections = "+ (1 | class:section)", schools = "+ (1 | school)", terms = ""
)
formula <- as.formula(paste("y ~ 0 + factor(year) + math + (1 | class)", further))
fit <- lmer(formula, rows, REML = FALSE, control = lmerControl(optimizer = "bobyqa"))
cat(sprintf("%.6f", c(logLik(fit), VarCorr(fit)$class[1], fixef(fit)["math"])), "\n")
