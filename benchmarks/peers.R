# A server of timings: each line of input names a task, and gets back its seconds per call.
suppressMessages({ library(metafor); library(brglm2) })
folder <- commandArgs(TRUE)[1]
table <- function(name) as.matrix(read.table(file.path(folder, name)))
y <- table("y"); v <- table("v"); X <- table("X"); outcome <- table("outcome")[, 1]
logistic <- function(type) function(k) brglmFit(X, outcome, family = binomial(), control = list(type = type))
tasks <- list(
  rma = function(k) try(rma(y[k, ], v[k, ], method = "ML"), silent = TRUE),
  mean = logistic("AS_mean"), median = logistic("AS_median")
)
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  calls <- if (line == "rma") nrow(y) else 10
  cat(system.time(for (k in seq_len(calls)) suppressWarnings(tasks[[line]](k)))[["elapsed"]] / calls, "\n")
  flush(stdout())
}
