# Rscript lagged.R DATA.csv EFFECTS; a lagged model of one subject, whose grades lme4 must fit apart.
# EFFECTS names the columns that get random effects, such as "school teacher class".
arguments <- commandArgs(trailingOnly = TRUE)
scores <- read.csv(arguments[1])
scores <- scores[!is.na(scores$y), ]
key <- scores$student * 100 + scores$year
scores$before <- scores$y[match(key - 1, key)]
scores <- scores[!is.na(scores$before), ]
scores$class <- paste(scores$teacher, scores$year)
effects <- sprintf("(1 | %s)", strsplit(arguments[2], " ")[[1]])
model <- reformulate(c("0", "factor(year)", "before", effects), "y")
fits <- lapply(split(scores, scores$grade), function(own) lme4::lmer(model, own, REML = FALSE))
cat(sprintf("%.6f", sum(sapply(fits, logLik))), "\n")
