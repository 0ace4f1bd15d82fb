\name{rankings}
\alias{rankings}
\alias{draws}
\alias{unshrunk}
\alias{corrected_variance}
\title{Ranks, Joint Draws and Unshrunk Effects}
\description{
\code{rankings} gives each rating's rank, its 95\% interval, and the chances of being at the bottom
and at the top. \code{draws} draws all the ratings together from their posterior.
\code{unshrunk} gives each class's effect by least squares on dummies, and \code{corrected_variance}
the variance of the effects with a leave-out correction for their noise.
}
\usage{
rankings(fit, ...)
draws(fit, n, ...)
unshrunk(fit)
corrected_variance(fit)
}
\arguments{
\item{fit}{from \code{\link{jaxvam}} or \code{\link{load_fit}}.}
\item{n}{the number of draws.}
\item{\dots}{\code{by}, \code{years}, \code{subjects}, \code{grades}, \code{min_students} and
  \code{weights}, as for \code{\link{ratings}}; and \code{seed}. For \code{rankings} also \code{share}
  and \code{n}.}
}
\value{A data frame. That of \code{draws} has the rows of \code{ratings}, and a column for each draw.}
