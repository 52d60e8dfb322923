# Reads the output of Rust's test harness, and succeeds if every program ended and each failure was for lack of a peer.

/^running [0-9]+ tests?$/ { unfinished++; programs++ }
/^test .* \.\.\. FAILED$/ { next }
/^---- .* stdout ----$/ { end_failure(); name = $2 }
/^failures:$/ { end_failure(); in_failures = 1 }
/^test result: / {
    unfinished--
    failed += $6
    in_failures = 0
    print $4 " passed"
    next
}
name != "" { output = output $0 "\n" }
!in_failures && !/^error: .*(test|target).* failed/

function end_failure() {
    if (output ~ /this needs a peer from conda-forge/) {
        print "Skipping " name ", which needs Redis 8.8 or Valkey 9.1, and so micromamba"
        skipped++
    } else {
        printf "%s", output
    }
    name = output = ""
}

END { exit !programs || unfinished || failed != skipped }
