# Shared by the recording scripts, which are run from this folder.
suppressMessages({library(mgcv); library(jsonlite)})

# mgcv's tolerances, tightened so that a recorded answer is the optimum.
tight <- gam.control(epsilon = 1e-10, mgcv.tol = 1e-12, newton = list(conv.tol = 1e-9))

# A data frame in the form that recorded.as_frame reads. Round numbers before fitting, to keep files small.
as_columns <- function(d) lapply(d, function(v)
  if (is.factor(v)) list(values = as.character(v), levels = I(levels(v)), ordered = is.ordered(v)) else v)

# Vectors of length one become scalars unless wrapped in I(). Matrices are written by row.
save_reference <- function(answers, name)
  writeLines(toJSON(answers, digits = I(10), auto_unbox = TRUE, na = "null", null = "null"), paste0(name, ".json"))

read_data <- function(name) as.data.frame(lapply(fromJSON("data.json")[[name]], function(v)
  if (is.list(v)) factor(v$values, v$levels, ordered = v$ordered) else v))

# What formulas name besides columns: a ring of regions with one chord, and a boundary with a hole.
nb <- setNames(lapply(1:20, function(i) c((i - 2) %% 20 + 1, i %% 20 + 1, if (i == 1) 10, if (i == 10) 1)), sprintf("g%02d", 1:20))
bnd <- list(list(x = c(-0.1, 1.1, 1.1, -0.1, -0.1), z = c(-0.1, -0.1, 1.1, 1.1, -0.1)))
CONTEXT <- list(nb = nb, bnd = bnd)
