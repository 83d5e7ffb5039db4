# Rscript peers.R METHOD FOLDER
#
# Reads events.csv, rings.csv and pixels.csv from the folder. Writes the rate at the pixels' centres
# to rate.csv, and prints the seconds that the estimate took, its choice of smoothing included.

suppressPackageStartupMessages({
  library(spatstat)
  library(mgcv)
})
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[2])
set.seed(0)
events <- read.csv("events.csv")
pixels <- read.csv("pixels.csv")
rings <- read.csv("rings.csv")
window <- owin(poly = lapply(split(rings, rings$ring), function(r) list(x = r$x, y = r$y)))
pattern <- suppressWarnings(ppp(events$x, events$y, window = window))
side <- 128

# Likelihood cross-validation is quadratic in the events, so it sees a sample of a large pattern.
# Its default search is coarse and starts at the least gap between events, which on rounded
# coordinates costs the smoothers up to 0.6 nats.
bandwidth <- function() {
  share <- min(6000 / npoints(pattern), 1)
  scale <- share^(1 / 6)
  limits <- c(min(sidelengths(Frame(window))) / side / 2, diameter(window) / 4) / scale
  scale * as.numeric(suppressWarnings(bw.ppl(rthin(pattern, share), srange = limits, ns = 32)))
}

at_pixels <- function(image) {
  nearest <- nearest.valid.pixel(pixels$x, pixels$y, image, nsearch = 3)
  image$v[cbind(nearest$row, nearest$col)]
}

methods <- list(
  kernel = function() at_pixels(density(pattern, bandwidth(), diggle = TRUE, dimyx = side)),
  adaptive = function() {
    widths <- bw.abram(pattern, bandwidth(), dimyx = side)
    at_pixels(densityAdaptiveKernel(pattern, widths, dimyx = side))
  },
  gam = function() {
    size <- min(max(npoints(pattern) %/% 4, 100), 500)
    fit <- bam(count ~ s(x, y, k = size), poisson, pixels, offset = log(area), discrete = TRUE)
    exp(predict(fit, pixels))
  }
)
seconds <- system.time(rate <- methods[[arguments[1]]]())[["elapsed"]]
write.csv(data.frame(rate = as.numeric(rate)), "rate.csv", row.names = FALSE)
cat(seconds, "\n")
