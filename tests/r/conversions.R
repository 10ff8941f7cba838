# Values must mean the same after they cross between R and Python. test_r.py runs this script.

source(reticulate::import("jaxtag")$r_file())

same <- function(found, wanted) {
  if (!identical(found, wanted)) {
    stop(deparse(substitute(found)), " is ", deparse(found), ", not ", deparse(wanted))
  }
}
refused <- function(code, words) {
  text <- tryCatch(code, jaxtag_input_error = conditionMessage)
  if (!is.character(text) || !grepl(words, text, fixed = TRUE)) stop("No error says: ", words)
}

# Every type of column, with NA in each. 23:30 in Newfoundland is the next day in UTC.
sent <- data.frame(
  row = 1:3,
  count = c(1L, NA, 3L),
  length = c(1.5, NA, Inf),
  place = c("\u00c5lesund", NA, "007"),
  sex = factor(c("m", NA, "f"), levels = c("m", "f")),
  date = as.Date(c("2001-05-01", NA, "1954-12-31")),
  time = as.POSIXct(c("2001-05-01 23:30", NA, "2001-05-02 00:10"), tz = "America/St_Johns"),
  dead = c(TRUE, NA, FALSE),
  empty = NA,
  days_at_liberty = as.difftime(c(1, NA, 2), units = "weeks"),
  span = as.difftime(c(1, NA, 2), units = "days")
)
back <- jt$read(sent)
same(class(back), "data.frame")
same(back$row, 1:3)
same(back$count, c(1, NA, 3))
same(back$length, sent$length)
same(back$place, sent$place)
same(back$sex, c("m", NA, "f"))
same(back$date, sent$date)
same(back$time, as.Date(c("2001-05-01", NA, "2001-05-02")))
same(back$dead, sent$dead)
same(back$empty, rep(NA_real_, 3))
same(back$days_at_liberty, c(7, NA, 14))
same(back$span, c("1 days", NA, "2 days"))
same(jt$read(sent[1, ])$date, sent$date[1])
same(dim(jt$read(sent[0, ])), c(0L, ncol(sent)))
same(jt$read(sent, where = list(dead = TRUE))$row, 1L)
same(jt$read(sent, where = list(row = c(2, 3)))$row, 2:3)
same(jt$read(sent, recode = list(sex = c(m = "male", f = "female")))$sex, c("male", NA, "female"))

# Options
same(deparse(jt$Rates(F = ~ year + `sea area`)$F), "~year + `sea area`")
same(deparse(jt$Rates(F = ~ Year + (1 | year))$F), "~Year + (1 | year)")
same(jt$Rates(M = c(NA, 0.2, 0.3))$M, c(NA, 0.2, 0.3))
same(jt$Rates(M = list(NA, 0.2))$M, c(NA, 0.2))
same(jt$Rates(fleets = "gear", reporting = c(net = 0.9, line = 0.6))$reporting$line, 0.6)
same(jt$Rates(F = factor("constant"), harvest = NULL)$F, "constant")
same(jt$Study$load("example:high-reward")$replicates, 10000L)

refused(jt$Rates(reporting = 18), "write 0.18")
refused(jt$Rates(F = F ~ year), "no left side")
refused(jt$Rates(reporting = c(net = 0.9, 0.6, 0.5)), "a name of its own")
refused(jt$Rate, "Did you mean 'Rates'?")
refused(jt$fit(jt$Rates(), sent, derive = list(x = mean)), "cannot take an R function")
refused(unserialize(serialize(jt$Rates(), NULL))$F, "earlier R session")

# The lake trout, as read.csv gives them and as matrices. M is the SciPy reference's.
model <- jt$Rates(reporting = 0.18)
M_of <- function(table) {
  found <- jt$fit(model, table, intervals = "wald")$estimates
  round(found$estimate[found$parameter == "M"], 4)
}
trout <- read.csv(text = "release_year,released,1960,1961,1962
1960,1048,72,44,8
1961,844,,74,30
1962,989,,,54")
named <- as.matrix(trout[-1])
rownames(named) <- trout$release_year
for (table in list(trout, named, unname(named), jt$example("lake-trout-3-years"))) {
  same(M_of(table), 0.1575)
}

fit <- jt$fit(model, named, intervals = "wald")
same(fit$estimates$year[1:4], c(1960:1962, NA))
same(unique(vapply(fit$frames(), class, "")), "data.frame")
same(round(sqrt(fit$covariance()["M", "M"]), 3), 0.082)
same(any(grepl("0.157", capture.output(print(fit)))), TRUE)
same(jt$fit(jt$Rates(reporting = 0.10), trout, intervals = "wald")$statistics$status, "boundary")

# A table keeps its file's name and lines while it is in R.
file <- tempfile(fileext = ".csv")
writeLines(c("Trout", "", "release_year,released,1960,1961", "1960,100,7,4", "1961,10,,70"), file)
refused(jt$fit(model, jt$read(file)), paste0(basename(file), ", row 5"))

# Tabulating's warnings follow its table through R to the fit.
releases <- data.frame(tag_number = 1:40, release_date = as.Date("2001-01-05"))
recaptures <- data.frame(tag_number = 1:9, recapture_date = as.Date("2001-06-01") + c(1:6 * 90, NA, NA, NA))
counted <- jt$tabulate("rates", releases, recaptures)
same(counted$left_out$reason, rep("missing date", 3))
same(any(grepl("3 of 9 returns", attr(counted$table, "jaxtag"))), TRUE)
same(jt$read(counted$table) |> attr("jaxtag") |> grepl(pattern = "3 of 9 returns"), TRUE)

# Without the interface, reticulate sends an integer NA as a number.
plain <- reticulate::import("jaxtag", convert = FALSE)
sums <- plain$read(trout)$X1960$sum()
same(as.numeric(reticulate::py_str(sums)), 72)
