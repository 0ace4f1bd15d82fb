\name{jaxvam}
\alias{jaxvam}
\alias{load_fit}
\alias{jaxvam_simulate}
\alias{jaxvam_python}
\title{Fit a Teacher Value-Added Model}
\description{
\code{jaxvam} fits a model to a table with a row for each student, year and subject.
\code{load_fit} opens a saved fit, and \code{jaxvam_simulate} draws a made-up district.
\code{jaxvam_python} gives the path of the Python that they use, and makes one if there is none.
}
\usage{
jaxvam(formula = NULL, data, ...)
load_fit(path)
jaxvam_simulate(...)
jaxvam_python()
}
\arguments{
\item{formula}{the fixed effects. By default, a mean for each subject, grade and year; the data may
  then come first. A term with no exact translation is refused.}
\item{data}{a data frame, or the path of a file. Unless named otherwise, its columns are
  \code{student}, \code{year}, \code{teacher} and \code{y}.}
\item{path}{a file that \code{fit$save(path)}, Python or the command wrote.}
\item{\dots}{the keywords of Python's \code{jaxvam.fit} or \code{jaxvam.simulate}, such as
  \code{subject}, \code{grade}, \code{school}, \code{district}, \code{section}, \code{term},
  \code{links}, \code{prior}, \code{predictors}, \code{rate}, \code{error}, \code{accept} and
  \code{persistence}. A named list or vector stands for a mapping. With \code{teacher = NULL}, or
  without such a column, the schools are rated.}
}
\details{
Each member of Python's \code{Fit} is reached with \code{$}: \code{fit$teacher_effects},
\code{fit$converged}, \code{fit$forecast()}, \code{fit$save(path)}. Tables come as data frames.

Refusals are conditions of class \code{jaxvam_error}, and warnings of class \code{jaxvam_warning}.
Each has a \code{code}.

A fit lives in Python, so \code{saveRDS} cannot keep it. A saved fit holds the students' data.
}
\value{A fit has the class \code{jaxvam}; see \link{jaxvam-methods} and \code{\link{ratings}}.
A simulation has the members \code{data} and \code{teacher_effects}, among others.}
\examples{
\dontrun{
scores <- jaxvam_simulate("VP", grades = 3:5, error = 0.3)$data
fit <- jaxvam(scores)
head(ratings(fit))
}
}
