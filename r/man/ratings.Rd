\name{ratings}
\alias{ratings}
\alias{steps}
\alias{validate}
\alias{report}
\title{Ratings, Their Checks, and the Report}
\description{
\code{ratings} gives one figure for each teacher, school or district.
\code{steps} shows the way from the students' mean score to each rating.
\code{validate} checks that the ratings are stable,
predict, and do not follow which students a teacher was given. \code{report} writes HTML pages.
}
\usage{
ratings(fit, ...)
steps(fit, ...)
validate(fit, ...)
report(fit, path, ...)
}
\arguments{
\item{fit}{from \code{\link{jaxvam}} or \code{\link{load_fit}}.}
\item{path}{a file or, with \code{each}, a folder.}
\item{\dots}{for \code{ratings}: \code{by}, \code{years}, \code{subjects}, \code{grades},
  \code{min_students}, \code{cuts}, \code{weights} (a named vector, such as
  \code{c(last = 3, "last-1" = 2)}) and \code{min_effect}. For \code{steps}: \code{teacher}, \code{years},
  \code{subjects}, \code{grades} and \code{weights}. For \code{validate}: \code{by}. For \code{report}: those of
  \code{ratings} but \code{by}, and \code{school}, \code{teacher}, \code{each}, \code{title},
  \code{names} and \code{students}.}
}
\value{A data frame; for \code{report}, its path.}
