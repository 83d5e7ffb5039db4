# Rscript peers.R FOLDER METHOD...
#
# Reads events.csv, rings.csv, cells.csv and points.csv from the folder. For each method it writes
# the rate at the points to METHOD.csv, and prints the seconds that the estimate took on the clock,
# its choice of smoothing included.

suppressPackageStartupMessages({
  library(spatstat)
  library(mgcv)
})
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
set.seed(0)
events <- read.csv("events.csv")
cells <- read.csv("cells.csv")
points <- read.csv("points.csv")
rings <- read.csv("rings.csv")
window <- owin(poly = lapply(split(rings, rings$ring), function(r) list(x = r$x, y = r$y)))
pattern <- suppressWarnings(ppp(events$x, events$y, window = window))
side <- 256

# Likelihood cross-validation is quadratic in the events, so it sees a sample of a large pattern.
# Its default search is coarse and starts at the least gap between events, which on rounded
# coordinates costs the smoothers up to 0.6 nats.
search_bandwidth <- function() {
  share <- min(6000 / npoints(pattern), 1)
  scale <- share^(1 / 6)
  limits <- c(min(sidelengths(Frame(window))) / side, diameter(window) / 4) / scale
  scale * as.numeric(suppressWarnings(bw.ppl(rthin(pattern, share), srange = limits, ns = 24)))
}

at_points <- function(image) {
  nearest <- nearest.valid.pixel(points$x, points$y, image, nsearch = 3)
  image$v[cbind(nearest$row, nearest$col)]
}

# Predicting from a GAM at very many points takes far longer than fitting it. There its log rate is
# interpolated on a lattice, with over 100 nodes in the window for each basis function.
gam_at_points <- function(fit, num_nodes = 40000) {
  log_rate <- function(places) as.numeric(predict(fit, places, discrete = FALSE))
  if (nrow(points) <= num_nodes) {
    return(exp(log_rate(points)))
  }
  step <- sqrt(area(window) / num_nodes)
  u <- (points$x - min(points$x)) / step
  v <- (points$y - min(points$y)) / step
  width <- floor(max(u)) + 2
  corners <- outer(floor(u) + width * floor(v), c(0, 1, width, width + 1), "+")
  keys <- unique(as.vector(corners))
  nodes <- data.frame(
    x = min(points$x) + step * (keys %% width),
    y = min(points$y) + step * (keys %/% width)
  )
  logs <- log_rate(nodes)[match(corners, keys)]
  a <- u %% 1
  b <- v %% 1
  exp(rowSums(logs * cbind((1 - a) * (1 - b), a * (1 - b), (1 - a) * b, a * b)))
}

# Each makes its estimate, and returns a function that reads the rate at the points from it.
methods <- list(
  kernel = function() {
    image <- density(pattern, bandwidth, diggle = TRUE, dimyx = side)
    function() at_points(image)
  },
  adaptive = function() {
    widths <- bw.abram(pattern, bandwidth, dimyx = side)
    image <- densityAdaptiveKernel(pattern, widths, dimyx = side)
    function() at_points(image)
  },
  gam = function() {
    size <- min(max(npoints(pattern) %/% 4, 100), 300, nrow(cells) %/% 2)
    fit <- bam(count ~ s(x, y, k = size), poisson, cells, offset = log(area), discrete = TRUE)
    function() gam_at_points(fit)
  }
)

chosen <- arguments[-1]
search_seconds <- 0
if (any(chosen != "gam")) {
  search_seconds <- system.time(bandwidth <- search_bandwidth())[["elapsed"]]
}
for (name in chosen) {
  seconds <- system.time(read_rate <- methods[[name]]())[["elapsed"]]
  write.csv(data.frame(rate = as.numeric(read_rate())), paste0(name, ".csv"), row.names = FALSE)
  cat(seconds + search_seconds * (name != "gam"), "\n")
}
