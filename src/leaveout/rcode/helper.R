# R's side of leaveout; session.py has Python's. It needs only the packages that come with R.
#
# Each line of its input invites it to serve Python. As a template, it forks a fresh R for each. Otherwise it serves one.
# Its names live apart from the global environment, which belongs to the user's file.
local(envir = new.env(parent = baseenv()), {
  DEFAULT_GENERATOR <- 10403L # Mersenne-Twister, Inversion and Rejection, as .Random.seed spells them
  MOST_CALLS <- 30
  LONGEST_WAIT <- 30 * 24 * 3600 # for a request, in seconds; POSIX promises no more than 31 days

  # What happened during a call, beside its value

  notes <- list()
  opened <- numeric() # by path: when each file had last been written, as it was first opened

  note_opened <- function(description) {
    if (!is.character(description) || length(description) != 1 || !nzchar(description)) return()
    path <- path.expand(description)
    if (!grepl("^([A-Za-z]:)?[/\\\\]", path)) path <- file.path(getwd(), path)
    is_rs_own <- any(startsWith(path, paste0(c(R.home(), .libPaths(), tempdir()), "/")))
    if (is_rs_own || path %in% names(opened)) return()
    opened[path] <<- unclass(file.mtime(path))
    notes$opened <<- c(notes$opened, path)
  }

  # source, read.csv, readRDS and load all open their files through these.
  watch_files <- function() {
    for (name in c("file", "gzfile", "bzfile", "xzfile")) {
      opener <- get(name, baseenv())
      body(opener) <- call("{", as.call(list(note_opened, quote(description))), body(opener))
      unlockBinding(name, baseenv())
      assign(name, opener, baseenv())
      lockBinding(name, baseenv())
    }
  }

  note_warning <- function(condition) {
    level <- getOption("warn")
    if (level >= 2) return() # R makes an error of it
    if (level >= 0) notes$warnings <<- c(notes$warnings, conditionMessage(condition))
    tryInvokeRestart("muffleWarning")
  }

  note_calls <- function(condition) notes$calls <<- users_calls(sys.calls(), conditionCall(condition))

  # `last` is the call that failed. One such as log("a") has no frame of its own.
  users_calls <- function(calls, last) {
    first_line <- function(call) substr(deparse(call, 200, nlines = 1)[1], 1, 200)
    lines <- vapply(calls, first_line, "")
    start <- match("eval(users_code, place)", lines, nomatch = length(lines)) + 1 # eval has two frames
    lines <- lines[seq_along(lines) > start & seq_along(lines) < length(lines)]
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
    list(folder = getwd(), options = as.pairlist(as.list(.Options)), namespaces = length(loadedNamespaces()))
  }

  restore_state <- function() {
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
    home <- globalenv()
    if (loaded$generator[1] == DEFAULT_GENERATOR) {
      home$.Random.seed <- state
    } else {
      home$.Random.seed <- loaded$generator
      set.seed(state[!is.na(state)][3])
    }
  }

  # Reading code

  leaves <- function(code) {
    if (is.character(code) || is.symbol(code)) return(list(code))
    if (!is.call(code) && !is.pairlist(code)) return(list())
    unlist(lapply(as.list(code), leaves), use.names = FALSE)
  }

  all_calls <- function(code) {
    if (!is.call(code) && !is.pairlist(code)) return(list())
    inner <- unlist(lapply(as.list(code), all_calls), use.names = FALSE)
    if (is.call(code)) c(list(code), inner) else inner
  }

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

  # The name that a statement defines, if running it does nothing else.
  defined_by <- function(statement) {
    if (!callee(statement) %in% c("<-", "=") || is.call(statement[[2]])) return("")
    value <- statement[[3]]
    callees <- vapply(all_calls(value), callee, "")
    is_literal <- all(callees %in% c("c", "list", "(", ":", "+", "-", "*", "/", "^"))
    if (callee(value) == "function" || is_literal) as.character(statement[[2]]) else ""
  }

  # One that runs only at R's prompt, or when the file is run as a script.
  is_main_block <- function(statement) {
    tests <- c("interactive()", "sys.nframe() == 0", "sys.nframe() == 0L")
    callee(statement) == "if" && length(statement) == 3 && deparse(statement[[2]])[1] %in% tests
  }

  describe_statement <- function(statement) {
    parts <- leaves(statement)
    is_text <- vapply(parts, is.character, TRUE)
    words <- vapply(parts, as.character, "")
    calls <- all_calls(statement)
    # A `require` whose answer nobody looks at is meant as `library`.
    blocks <- Filter(function(call) callee(call) == "{", calls)
    unchecked <- c(list(statement), unlist(lapply(blocks, function(block) as.list(block)[-length(block)])))
    required <- packages_in(unchecked, "require")
    list(
      tree = deparse(statement, 500, control = c("keepNA", "keepInteger", "hexNumeric")),
      defines = defined_by(statement),
      names = unique(words[!is_text]),
      texts = unique(words[is_text & !is.na(words)]),
      needed = c(required, packages_in(calls, c("library", "loadNamespace", "::", ":::"))),
      optional = setdiff(packages_in(calls, c("require", "requireNamespace")), required)
    )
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
  our_connections <- NULL

  # Python may end this process after any answer, and what the user's code has written must not be lost.
  with_users_connections <- function(action) {
    for (number in setdiff(getAllConnections(), our_connections)) try(action(getConnection(number)), silent = TRUE)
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
      answer(lapply(Filter(Negate(is_main_block), as.list(statements)), describe_statement))
    },
    load = function(path, packages) {
      setwd(dirname(path))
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
      loaded <<- c(process_state(), list(generator = c(globalenv()$.Random.seed, DEFAULT_GENERATOR)))
      is_unchanged <- mapply(identical, opened, unclass(file.mtime(as.character(names(opened)))))
      files <- as.character(names(opened))
      answer(list(
        folder = getwd(), read = files[as.logical(is_unchanged)], written = files[!as.logical(is_unchanged)],
        libraries = .libPaths()
      ))
    },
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

  # An invitation has Python's port, its password, and the mark by which it knows the programs that we start.
  serve <- function(invitation, jit_level) {
    words <- strsplit(invitation, " ")[[1]]
    Sys.setenv(LEAVEOUT_PROCESS = words[3])
    python <<- connect(words[1], words[2])
    progress <<- connect(words[1], words[2])
    our_connections <<- getAllConnections()
    opened <<- numeric()
    notes <<- list()
    answer(Sys.getpid())
    compiler::enableJIT(jit_level) # a fork turns it off
    repeat {
      request <- tryCatch(unserialize(python), error = function(condition) NULL)
      if (is.null(request)) break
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
    gc() # so that the forks' collectors pass over, and need not copy, what is here already
    repeat {
      invitation <- readLines(input, 1)
      if (!length(invitation)) break
      fork(serve(invitation, jit_level))
    }
  }

  invisible(main())
})
