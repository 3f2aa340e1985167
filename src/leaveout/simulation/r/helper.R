# R's side of leaveout; session.py has Python's. It needs only the packages that come with R.
#
# Each line of its input invites it to serve Python. As a template, it forks a fresh R for each. Otherwise it serves one.
# Its names live apart from the global environment, which belongs to the user's file.
local(envir = new.env(parent = baseenv()), {
  DEFAULT_GENERATOR <- 10403L # Mersenne-Twister, Inversion and Rejection, as .Random.seed spells them
  MOST_CALLS <- 30
  MOST_TEXTS <- 1000 # a longer column of labels holds no names of files or of variables
  LONGEST_WAIT <- 30 * 24 * 3600 # for a request, in seconds; POSIX promises no more than 31 days

  # What happened during a call, beside its value

  notes <- list()
  opened <- character() # each file with the way in which it was opened, so that Python is told once

  # A connection that is made without a mode may yet be read or written, so its file is only `named`.
  note_opened <- function(description, open) {
    if (!is.character(description) || length(description) != 1 || description %in% c("", "stdin")) return()
    path <- path.expand(description)
    if (!grepl("^([A-Za-z]:)?[/\\\\]", path)) path <- file.path(getwd(), path)
    way <- if (grepl("[wa+]", open)) "written" else if (nzchar(open)) "read" else "named"
    if (paste(way, path) %in% opened || any(startsWith(path, paste0(c(R.home(), .libPaths()), "/")))) return()
    opened <<- c(opened, paste(way, path))
    notes[[way]] <<- c(notes[[way]], path)
    if (way == "read") notes$times <<- c(notes$times, max(0, unclass(file.mtime(path)), na.rm = TRUE))
  }

  replace_in_base <- function(name, value) {
    unlockBinding(name, baseenv())
    assign(name, value, baseenv())
    lockBinding(name, baseenv())
  }

  # source, read.csv, readRDS and load all open their files through these.
  watch_files <- function() {
    for (name in c("file", "gzfile", "bzfile", "xzfile")) {
      opener <- get(name, baseenv())
      body(opener) <- call("{", as.call(list(note_opened, quote(description), quote(open))), body(opener))
      replace_in_base(name, opener)
    }
  }

  # The user's code sees an R that was started without arguments, and none of our connections.
  hide_ourselves <- function() {
    program <- commandArgs()[1]
    replace_in_base("commandArgs", function(trailingOnly = FALSE) if (trailingOnly) character() else program)
    all_connections <- getAllConnections
    ours <- setdiff(all_connections(), 0:2)
    replace_in_base("getAllConnections", function() setdiff(all_connections(), ours))
  }

  note_warning <- function(condition) {
    level <- getOption("warn")
    if (level >= 2) return() # R makes an error of it
    if (level >= 0) {
      notes$warnings <<- c(notes$warnings, conditionMessage(condition))
      notes$kinds <<- c(notes$kinds, "Warning")
    }
    tryInvokeRestart("muffleWarning")
  }

  note_calls <- function(condition) notes$calls <<- users_calls(sys.calls(), conditionCall(condition))

  # `last` is the call that failed. One such as log("a") has no frame of its own.
  users_calls <- function(calls, last) {
    first_line <- function(call) substr(deparse(call, 200, nlines = 1)[1], 1, 200)
    is_ours <- function(call) identical(call, quote(eval(users_code, place)))
    start <- Position(is_ours, calls, nomatch = length(calls)) + 1 # eval has two frames
    lines <- vapply(calls[seq_along(calls) > start & seq_along(calls) < length(calls)], first_line, "")
    lines <- lines[!startsWith(lines, ".handleSimpleError(")]
    if (!is.null(last)) lines <- c(lines, setdiff(first_line(last), lines))
    if (length(lines) <= MOST_CALLS) return(lines)
    c(utils::head(lines, MOST_CALLS / 2), "...", utils::tail(lines, MOST_CALLS / 2))
  }

  note_error <- function(condition) {
    notes$error <<- paste(conditionMessage(condition), collapse = " ")
    NULL
  }

  # Handlers are slow to set up, so one `attempt` may hold many calls. The first error ends it.
  attempt <- function(work) {
    tryCatch(withCallingHandlers(work, warning = note_warning, error = note_calls), error = note_error)
  }

  run <- function(users_code, place) attempt(eval(users_code, place))

  # What a call may change for the whole process, and which must not reach the next

  loaded <- NULL

  process_state <- function() {
    list(
      folder = getwd(), options = as.pairlist(as.list(.Options)), namespaces = length(loadedNamespaces()),
      sinks = sink.number(), message_sink = sink.number("message")
    )
  }

  restore_state <- function() {
    for (extra in seq_len(max(0, sink.number() - loaded$sinks))) sink()
    if (sink.number("message") != loaded$message_sink) sink(type = "message")
    if (!identical(getwd(), loaded$folder)) setwd(loaded$folder)
    if (identical(.Options, loaded$options)) return()
    options(as.list(loaded$options))
    if (length(loadedNamespaces()) == loaded$namespaces) { # otherwise the new options may be a package's own
      for (name in setdiff(names(.Options), names(loaded$options))) options(structure(list(NULL), names = name))
    }
    loaded[c("options", "namespaces")] <<- process_state()[c("options", "namespaces")]
  }

  # The whole state comes from the replicate's stream. set.seed has too few seeds: some pairs give one sequence,
  # shifted. It serves only for a file that chooses another kind of generator, and clears Box-Muller's spare value.
  set_generator <- function(state) {
    global <- globalenv()
    if (loaded$generator[1] == DEFAULT_GENERATOR) {
      global$.Random.seed <- state
    } else {
      global$.Random.seed <- loaded$generator
      set.seed(state[!is.na(state)][3])
    }
  }

  # Describing code and values

  callee <- function(code) if (is.call(code) && is.symbol(code[[1]])) as.character(code[[1]]) else ""

  # The packages that are written out in calls of some functions, as in library(survival).
  packages_in <- function(calls, functions) {
    named <- lapply(calls, function(call) {
      if (!callee(call) %in% functions || length(call) < 2) return()
      takes_symbol <- !endsWith(callee(call), "Namespace") && is.null(call$character.only)
      package <- if (is.null(call$package)) call[[2]] else call$package
      if (is.character(package) || (is.symbol(package) && takes_symbol)) as.character(package)
    })
    as.character(unlist(named))
  }

  # Whether a statement only gives a value to a name.
  is_assignment <- function(statement) callee(statement) %in% c("<-", "=") && !is.call(statement[[2]])

  # One that runs only at R's prompt, or when the file is run as a script.
  is_main_block <- function(statement) {
    tests <- c("interactive()", "sys.nframe() == 0", "sys.nframe() == 0L")
    callee(statement) == "if" && length(statement) == 3 && deparse(statement[[2]])[1] %in% tests
  }

  # Texts whose paths start from the folder of the user's file, so that they are the same in a copy of the project.
  portable <- function(texts) {
    texts <- gsub(tempdir(), "tempdir()", texts, fixed = TRUE, useBytes = TRUE)
    folder <- loaded$home
    steps <- "."
    while (dirname(folder) != folder) {
      texts <- gsub(paste0("(^|\\s)\\Q", folder, "\\E"), paste0("\\1", steps), texts, perl = TRUE, useBytes = TRUE)
      folder <- dirname(folder)
      steps <- file.path(steps, "..")
    }
    texts
  }

  md5 <- function(value) {
    path <- file.path(tempdir(), Sys.getpid())
    on.exit(unlink(path))
    saveRDS(value, path, compress = FALSE, version = 2)
    unname(tools::md5sum(path))
  }

  # The digest of a value, with the names, texts and packages in it. A package's own objects count by their names.
  describe <- function(value) {
    environments <- list()
    calls <- list()
    symbols <- character()
    texts <- character()

    # The value as nested lists of vectors, without bytecode, source text or addresses.
    plain <- function(x) {
      if (is.symbol(x)) {
        symbols[length(symbols) + 1] <<- as.character(x)
        return(x)
      }
      if (is.null(x) || is.primitive(x)) return(x)
      properties <- attributes(x)
      properties[c("srcref", "srcfile", "wholeSrcref", ".internal.selfref")] <- NULL
      if (is.environment(x)) return(list(plain_environment(x), lapply(properties, plain)))
      if (is.call(x)) calls[[length(calls) + 1]] <<- x
      if (callee(x) == "function") x <- x[1:3] # the fourth part is its source text
      if (is.atomic(x) || typeof(x) == "list") attributes(x) <- NULL
      parts <- switch(typeof(x),
        closure = if (isNamespace(environment(x))) list(deparse(x), plain(environment(x)))
                  else lapply(list(formals(x), body(x), environment(x)), plain),
        language = , pairlist = , list = , expression = lapply(as.list(unclass(x)), plain),
        character = plain_texts(x),
        S4 = NULL,
        if (is.atomic(x)) x else stop("it cannot be hashed")
      )
      list(typeof(x), parts, lapply(properties, plain))
    }
    plain_texts <- function(x) {
      distinct <- unique(x[!is.na(x) & validUTF8(x)])
      if (length(distinct) <= MOST_TEXTS) texts <<- c(texts, distinct)
      portable(x)
    }
    plain_environment <- function(place) {
      if (isNamespace(place)) calls[[length(calls) + 1]] <<- call("loadNamespace", environmentName(place))
      if (identical(place, emptyenv()) || identical(topenv(place), place)) return(environmentName(place))
      position <- Position(function(other) identical(other, place), environments)
      if (!is.na(position)) return(position)
      environments[[length(environments) + 1]] <<- place
      variables <- as.list.environment(place, all.names = TRUE, sorted = TRUE)
      if (typeof(variables$...) == "...") variables$... <- eval(quote(list(...)), place)
      list(lapply(variables, plain), plain_environment(parent.env(place)))
    }

    digest <- tryCatch(md5(plain(value)), error = function(condition) "")
    # A `require` whose answer nobody looks at is meant as `library`.
    blocks <- Filter(function(call) callee(call) == "{", calls)
    unchecked <- unlist(lapply(blocks, function(block) as.list(block)[-length(block)]))
    required <- packages_in(c(if (is.call(value)) list(value), unchecked), "require")
    list(
      digest = digest,
      names = unique(symbols),
      texts = unique(texts),
      needed = c(required, packages_in(calls, c("library", "loadNamespace", "::", ":::"))),
      optional = setdiff(packages_in(calls, c("require", "requireNamespace")), required)
    )
  }

  # Those of the global environment, and of any that the file has attached.
  describe_variables <- function() {
    variables <- list()
    for (place in rev(grep("^package:|^Autoloads$", search(), value = TRUE, invert = TRUE))) {
      for (name in setdiff(ls(place, all.names = TRUE), ".Random.seed")) variables[[name]] <- describe(get(name, place))
    }
    variables
  }

  # What loading has set for the whole process, as `old <- options(contrasts = ...)` does.
  describe_settings <- function() {
    now <- options()
    is_new <- !mapply(identical, now, loaded$usual_options[names(now)])
    describe(list(now[is_new], RNGkind(), search()))
  }

  # The DESCRIPTION file and the version of each installed package, and of all that it needs in turn.
  installed <- function(wanted) {
    found <- list()
    while (length(wanted)) {
      file <- file.path(find.package(wanted[1], quiet = TRUE), "DESCRIPTION")
      if (length(file) && !wanted[1] %in% names(found)) {
        fields <- read.dcf(file, c("Version", "Depends", "Imports", "Repository", "Priority", "Built"))[1, ]
        # One that comes from no repository may change under one version.
        is_local <- all(is.na(fields[c("Repository", "Priority")]))
        found[[wanted[1]]] <- unname(c(file, fields["Version"], if (is_local) fields["Built"]))
        needs <- unlist(strsplit(stats::na.omit(fields[c("Depends", "Imports")]), ","))
        wanted <- c(wanted, trimws(sub("[(].*", "", gsub("\\s", " ", needs))))
      }
      wanted <- wanted[-1]
    }
    found
  }

  # Calling a function

  progress <- NULL # gets a dot for each finished call, so that Python can tell which one crashed
  DOT <- charToRaw(".")

  # `changing` has a list of serialized values for each argument that differs between the calls.
  call_each <- function(name, fixed, stored, left_out, changing, states) {
    given <- c(names(changing), names(fixed), names(stored))
    arguments <- c(lapply(given, as.name), rep(list(quote(expr = )), length(left_out)))
    users_code <- as.call(c(as.name(name), structure(arguments, names = c(given, left_out))))
    count <- length(states)
    values <- rep(list(raw()), count)
    all_notes <- values
    seconds <- numeric(count)
    index <- 1
    start <- 0

    finish <- function() {
      seconds[index] <<- unclass(Sys.time()) - start
      restore_state()
      if (length(notes)) all_notes[[index]] <<- serialize(notes, NULL, version = 2)
      notes <<- list()
      index <<- index + 1
      writeBin(DOT, progress)
    }
    call_the_rest <- function() {
      while (index <= count) {
        place <- list2env(fixed, parent = globalenv())
        # Objects are read anew for each call, which may change them in place.
        for (argument in names(stored)) place[[argument]] <- unserialize(stored[[argument]])
        for (argument in names(changing)) place[[argument]] <- unserialize(changing[[argument]][[index]])
        set_generator(states[[index]])
        start <<- unclass(Sys.time())
        value <- eval(users_code, place)
        values[[index]] <<- serialize(value, NULL, version = 2)
        finish()
      }
    }
    while (index <= count) {
      attempt(call_the_rest())
      if (index <= count) finish()
    }
    list(values = values, notes = all_notes, seconds = seconds)
  }

  # What Python may ask

  python <- NULL

  # Python may end this process after any answer, and what the user's code has written must not be lost.
  with_users_connections <- function(action) {
    for (number in setdiff(getAllConnections(), 0:2)) try(action(getConnection(number)), silent = TRUE)
  }

  answer <- function(value) {
    bytes <- serialize(value, NULL, version = 2)
    note_bytes <- serialize(notes, NULL, version = 2)
    notes <<- list()
    cpu <- sum(unclass(proc.time())[-3], na.rm = TRUE) # Windows has no times for children
    with_users_connections(flush)
    writeBin(charToRaw("|"), progress)
    # In one piece, since TCP holds a second small one back.
    writeBin(c(writeBin(c(cpu, length(bytes), length(note_bytes)), raw()), bytes, note_bytes), python)
  }

  commands <- list(
    parse = function(path) {
      statements <- run(call("parse", path, keep.source = FALSE, encoding = "UTF-8"), baseenv())
      statements <- Filter(Negate(is_main_block), as.list(statements))
      answer(list(all = lapply(statements, describe), is_assignment = vapply(statements, is_assignment, TRUE)))
    },
    load = function(path, packages) {
      setwd(dirname(path))
      before <- list(home = dirname(path), usual_options = options())
      set.seed(0) # every job loads the file anew, and what it draws as it loads must be the same in all
      statements <- run(call("parse", path, keep.source = FALSE, encoding = "UTF-8"), baseenv())
      for (index in seq_along(statements)) {
        run(statements[[index]], globalenv())
        if (!is.null(notes$error)) {
          notes$line <<- attr(parse(path, keep.source = TRUE, encoding = "UTF-8"), "srcref")[[index]][1]
          break
        }
      }
      # Now, since a package that first loads during a call could draw from that replicate's random numbers.
      for (package in packages) if (is.null(notes$error)) run(call("loadNamespace", package), baseenv())
      loaded <<- c(before, process_state(), list(generator = c(globalenv()$.Random.seed, DEFAULT_GENERATOR)))
      opened <<- character()
      answer(list(folder = getwd(), libraries = .libPaths()))
    },
    variables = function() answer(list(variables = describe_variables(), settings = describe_settings())),
    functions = function() answer(as.character(utils::lsf.str(globalenv()))),
    parameters = function(name) {
      parameters <- formals(args(get(name, globalenv())))
      answer(lapply(parameters, function(default) is.symbol(default) && !nzchar(default)))
    },
    installed = function(packages) answer(installed(c(loadedNamespaces(), packages))),
    libraries = function() answer(.libPaths()),
    # Those of some names that are functions in R or in a loaded package.
    known_functions = function(names) {
      places <- c(parent.env(globalenv()), lapply(loadedNamespaces(), asNamespace))
      exported <- unlist(lapply(places[-1], getNamespaceExports))
      answer(names[names %in% exported | vapply(names, exists, TRUE, places[[1]], mode = "function")])
    },
    call = function(...) answer(call_each(...)),
    finish = function() {
      with_users_connections(close)
      answer(NULL)
    }
  )

  # Processes

  connect <- function(port, password) {
    connection <- socketConnection("127.0.0.1", as.integer(port), blocking = TRUE, open = "a+b", timeout = LONGEST_WAIT)
    writeBin(charToRaw(password), connection)
    connection
  }

  # An invitation has Python's port and its password.
  serve <- function(invitation, jit_level) {
    words <- strsplit(invitation, " ")[[1]]
    python <<- connect(words[1], words[2])
    progress <<- connect(words[1], words[2])
    hide_ourselves()
    opened <<- character()
    notes <<- list(pid = Sys.getpid())
    answer(NULL)
    repeat {
      request <- tryCatch(unserialize(python), error = function(condition) NULL)
      if (is.null(request)) break
      # A fork turns the compiler off. It is for the user's code, and would take longer than our own commands do.
      compiler::enableJIT(if (request[[1]] %in% c("load", "call")) jit_level else 0)
      # Not do.call, which would put all the data in the traceback of a crash.
      arguments <- lapply(seq_along(request)[-1], function(index) call("[[", quote(request), index))
      eval(as.call(c(quote(commands[[request[[1]]]]), arguments)))
    }
  }

  fork <- function(work) parallel::mcparallel(tryCatch(work, error = report), mc.set.seed = FALSE, detached = TRUE)

  report <- function(condition) message("Error: ", conditionMessage(condition))

  main <- function() {
    # Compiled once here, and not again in every fork.
    helper <- parent.env(environment())
    jit_level <- compiler::enableJIT(0)
    for (name in c("answer", "attempt", "call_each", "restore_state", "set_generator")) {
      helper[[name]] <- compiler::cmpfun(helper[[name]])
    }
    if (Sys.getenv("LC_ALL") == "") Sys.setlocale("LC_COLLATE", "C") # as in C.UTF-8, which only Linux is sure to have
    for (package in commandArgs(TRUE)[-1]) requireNamespace(package, quietly = TRUE)
    watch_files()
    input <- file("stdin", "r")
    if (commandArgs(TRUE)[1] == "serve") return(serve(readLines(input, 1), jit_level))
    # Each fork leads a process group, so that it ends with its programs. R has no function for that, but the C library's
    # can be reached through any module of R's.
    setpgrp <- getNativeSymbolInfo("setpgrp", dyn.load(file.path(R.home("modules"), "internet.so")))
    gc() # so that the forks' collectors pass over, and need not copy, what is here already
    repeat {
      invitation <- readLines(input, 1)
      if (!length(invitation)) break
      fork({
        .C(setpgrp)
        serve(invitation, jit_level)
      })
    }
  }

  invisible(main())
})
