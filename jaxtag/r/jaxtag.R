# R's half of the interface. It defines `jt`, which holds everything that Python's `jaxtag` does.
#
#   source(reticulate::import("jaxtag")$r_file())
#
# Values cross as plain lists, which bridge.py explains. Only base R and reticulate are needed.

jt <- local({
  bridge <- reticulate::import("jaxtag.r.bridge", convert = TRUE)

  refuse <- function(...) {
    stop(errorCondition(paste0(...), class = "jaxtag_input_error"))
  }

  # From R to Python

  # Dates cross as text, so that a time is on the day that R prints, whatever its time zone.
  as_plain <- function(x) {
    if (inherits(x, c("Date", "POSIXt"))) {
      if (inherits(x, "POSIXlt")) x <- as.POSIXct(x)
      distinct <- unique(x)
      return(format(distinct, "%Y-%m-%d")[match(unclass(x), unclass(distinct))])
    }
    if (is.factor(x) || inherits(x, "integer64")) return(as.character(x))
    # With its unit attached, a time difference cannot be taken for a number of years.
    if (inherits(x, "difftime")) return(ifelse(is.na(x), NA, paste(unclass(x), units(x))))
    if (is.list(x)) return(vapply(x, toString, ""))
    as.vector(unclass(x))
  }

  send_vector <- function(x) {
    x <- unname(as_plain(x))
    missing <- is.na(x)
    x[missing] <- vector(typeof(x), 1)
    if (is.character(x)) x <- enc2utf8(x)
    list(kind = "vector", type = typeof(x), values = x, missing = missing)
  }

  send_column <- function(x, name) {
    if (!is.null(dim(x)) && NCOL(x) != 1) {
      refuse("The column '", name, "' holds several columns. Give each its own.")
    }
    if (inherits(x, "difftime") && grepl("days", name, ignore.case = TRUE)) {
      x <- as.numeric(x, units = "days")
    }
    send_vector(x)
  }

  send_frame <- function(x) {
    columns <- as.list(x)
    rows <- .row_names_info(x, 0L)
    # Row names are sent as write.csv writes them, and the reader decides what they are.
    if (is.character(rows) && all(grepl("^[0-9]{4}$", rows)) && is.null(attr(x, "jaxtag"))) {
      columns <- c(setNames(list(rows), ""), columns)
    }
    has_lines <- !is.null(attr(x, "jaxtag")) && is.integer(rows) && .row_names_info(x) > 0
    list(
      kind = "frame",
      names = as.list(enc2utf8(names(columns))),
      items = unname(Map(send_column, columns, names(columns))),
      lines = if (has_lines) attr(x, "row.names"),
      attrs = attr(x, "jaxtag")
    )
  }

  send_names <- function(x) {
    if (anyDuplicated(names(x))) {
      refuse("Each entry needs a name of its own, but these are: ", toString(sQuote(names(x), FALSE)))
    }
    if (!is.null(names(x))) as.list(enc2utf8(names(x)))
  }

  send <- function(x) {
    if (is.null(x)) return(list(kind = "null"))
    if (inherits(x, "jaxtag")) return(list(kind = "object", value = held(x)))
    if (inherits(x, "python.builtin.object")) return(list(kind = "object", value = x))
    if (inherits(x, "formula")) {
      text <- paste(trimws(deparse(x[[length(x)]], 500L, backtick = TRUE)), collapse = " ")
      if (length(x) == 3) refuse("A formula takes no left side. Write ~ ", text)
      return(send_vector(paste("~", text)))
    }
    if (is.matrix(x)) x <- as.data.frame(unclass(x))
    if (is.data.frame(x)) return(send_frame(x))
    if (is.atomic(x) || inherits(x, "POSIXlt")) return(c(send_vector(x), list(names = send_names(x))))
    if (!is.list(x)) {
      refuse("jaxtag cannot take an R ", class(x)[1], ". Write an expression as text, as in \"F / Z\".")
    }
    # An empty list stands for a table of settings with no entries.
    list(kind = "list", items = unname(lapply(x, send)), names = if (length(x)) send_names(x) else list())
  }

  # From Python to R

  receive_vector <- function(message) {
    values <- unlist(message$values)
    x <- as.vector(values, if (message$type == "Date") "double" else message$type)
    x[as.logical(unlist(message$missing))] <- NA
    if (message$type == "Date") class(x) <- "Date"
    x
  }

  receive_frame <- function(message) {
    rows <- unlist(message$row_names)
    structure(
      lapply(message$items, receive_vector),
      names = as.character(unlist(message$names)),
      row.names = if (is.null(rows)) .set_row_names(message$rows) else rows,
      jaxtag = message$attrs,
      class = "data.frame"
    )
  }

  receive_object <- function(message) {
    object <- list()
    if (message$callable) {
      object <- function(...) {
        arguments <- list(...)
        named <- nzchar(if (is.null(names(arguments))) rep("", length(arguments)) else names(arguments))
        positional <- list(kind = "list", items = unname(lapply(arguments[!named], send)))
        result <- receive(bridge$call(message$value, positional, send(arguments[named])))
        if (is.null(result)) invisible(NULL) else result
      }
    }
    structure(object, held = message$value, class = "jaxtag")
  }

  receive <- function(message) {
    switch(message$kind,
      null = NULL,
      error = refuse(message$text),
      formula = as.formula(message$text, env = globalenv()),
      vector = receive_vector(message),
      frame = receive_frame(message),
      list = setNames(lapply(message$items, receive), unlist(message$names)),
      object = receive_object(message)
    )
  }

  # Models and results, which stay in Python

  held <- function(x) {
    if (reticulate::py_is_null_xptr(attr(x, "held"))) {
      refuse("This object is from an earlier R session. Make it again, and save its $frames().")
    }
    attr(x, "held")
  }

  member <- function(x, name) receive(bridge$attribute(held(x), name))
  show <- function(x, ...) {
    cat(bridge$text(held(x)), "\n", sep = "")
    invisible(x)
  }
  members <- function(x, pattern = "") grep(pattern, bridge$names(held(x)), value = TRUE)

  registerS3method("$", "jaxtag", member)
  registerS3method("print", "jaxtag", show)
  registerS3method("summary", "jaxtag", function(object, ...) show(object))
  registerS3method(".DollarNames", "jaxtag", members, envir = asNamespace("utils"))

  receive(bridge$package("jaxtag"))
})
