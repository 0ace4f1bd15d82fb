# Rscript lagged.R DATA.csv; the lagged model of one subject, whose grades lme4 must fit apart.
scores <- read.csv(commandArgs(trailingOnly = TRUE)[1])
scores <- scores[!is.na(scores$y), ]
key <- scores$student * 100 + scores$year
scores$before <- scores$y[match(key - 1, key)]
scores <- scores[!is.na(scores$before), ]
scores$class <- paste(scores$teacher, scores$year)
fits <- lapply(split(scores, scores$grade), function(own) {
  lme4::lmer(y ~ 0 + factor(year) + before + (1 | class), own, REML = FALSE)
})
cat(sprintf("%.6f", sum(sapply(fits, logLik))), "\n")
