# Rscript screens.R FOLDER: the CPU seconds of DESeq2 and of edgeR, and then their p-values.
# Both are told the samples' true sizes. Neither has random effects, so a subject's samples are added up.
suppressMessages({library(DESeq2); library(edgeR)})
folder <- commandArgs(TRUE)[1]
samples <- read.csv(file.path(folder, "samples.csv"))
counts <- t(rowsum(t(as.matrix(read.table(file.path(folder, "counts.txt")))), samples$subject))
size <- as.vector(rowsum(samples$size, samples$subject))
group <- factor(samples$group[!duplicated(samples$subject)])

by_deseq <- function() {
  data <- DESeqDataSetFromMatrix(counts, data.frame(group), ~group)
  sizeFactors(data) <- size
  results(DESeq(data, quiet = TRUE))$pvalue
}
by_edger <- function() {
  design <- model.matrix(~group)
  data <- estimateDisp(DGEList(counts, lib.size = size * mean(colSums(counts) / size)), design)
  glmQLFTest(glmQLFit(data, design), coef = 2)$table$PValue
}
timed <- function(method) c(sum(system.time(p <- suppressMessages(method()))[1:2]), p)
write.csv(data.frame(DESeq2 = timed(by_deseq), edgeR = timed(by_edger)), row.names = FALSE)
