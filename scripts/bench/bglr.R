# One chain of an installed BGLR: Rscript bglr.R DATA_FOLDER mice|wheat|hdl|hdl_held ROUNDS SEED > draws.csv
# The seconds spent sampling go to standard error.
suppressMessages(library(BGLR))
words <- commandArgs(TRUE)
case <- words[2]
name <- if (startsWith(case, "hdl")) "mice" else case
rounds <- as.integer(words[3])
set.seed(as.integer(words[4]))
file <- function(ending) file.path(words[1], name, ending)

calls <- read_bed(file(paste0(name, ".bed")), file(paste0(name, ".bim")), file(paste0(name, ".fam")))
dosages <- matrix(c(0, 1, NA, 2)[calls$x + 1], calls$n, calls$p)
ids <- read.table(file(paste0(name, ".fam")), colClasses = "character")[[2]]
records <- read.csv(file("records.csv"))
records <- records[match(ids, records[[1]]), ]
p <- colMeans(dosages) / 2
stopifnot(!anyNA(p))
prefix <- tempfile()
written <- function(ending, ...) as.matrix(read.table(paste0(prefix, ending), ...))

# BayesC. With hdl_held, the priors are those that mixtures.py gives pedigibbs.
if (case != name) {
  kept <- !is.na(records$Biochem.HDL)
  centred <- sweep(dosages, 2, 2 * p)
  markers <- list(X = centred[kept, ], model = "BayesC", saveEffects = TRUE)
  own <- list(probIn = 0.03, counts = 1e9, df0 = 5, S0 = 5 * 0.08 / 0.03 / sum(2 * p * (1 - p)))
  markers <- c(markers, if (case == "hdl_held") own else list(probIn = 0.5, counts = 2))
  terms <- list(list(~GENDER, data = records[kept, ], model = "FIXED"), markers)
  took <- system.time(capture.output(BGLR(records$Biochem.HDL[kept], ETA = terms, df0 = 5, S0 = 5 * 0.08,
                                          nIter = rounds, burnIn = 0, thin = 5, saveAt = prefix, verbose = FALSE)))
  # The genetic variance is among all the mice, with records or not.
  genetic <- apply(tcrossprod(centred, readBinMat(paste0(prefix, "ETA_2_b.bin"))), 2, var)
  residual <- written("varE.dat")[, 1]
  pi <- written("ETA_2_parBayesC.dat", header = TRUE)[, 1]
  message(took[["elapsed"]])
  write.csv(data.frame(pi, h2 = genetic / (genetic + residual), genetic, residual), row.names = FALSE)
  quit()
}

G <- tcrossprod(sweep(dosages, 2, 2 * p)) / sum(2 * p * (1 - p))
decomposed <- eigen(0.9999 * G + diag(0.0001, nrow(G)), symmetric = TRUE)

took <- system.time(capture.output(if (name == "mice") {
  terms <- list(list(~GENDER, data = records, model = "FIXED"),
                list(V = decomposed$vectors, d = decomposed$values, model = "RKHS"))
  BGLR(records$Obesity.BodyLength, ETA = terms, nIter = rounds, burnIn = 0, thin = 1, saveAt = prefix, verbose = FALSE)
} else {
  Multitrait(as.matrix(records[c("env1", "env2", "env4", "env5")]), ETA = list(list(EVD = decomposed, model = "RKHS")),
             nIter = rounds, burnIn = 0, thin = 1, saveAt = prefix, verbose = FALSE)
}))
message(took[["elapsed"]])
draws <- if (name == "mice") cbind(written("ETA_2_varU.dat"), written("varE.dat")) else cbind(written("Omega_1.dat"), written("R.dat"))
write.csv(draws, row.names = FALSE)
