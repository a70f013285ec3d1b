BEGIN {
    if (t0 > 0 && (getline level < "hot") <= 0) exit 1
    close("hot")
    print "time,y" > "output.csv"
    for (i = 1; i <= split(times, time, " "); i++) {
        y = level * exp(-rate * (time[i] - t0))
        printf "%s,%.17g\n", time[i], y > "output.csv"
    }
    printf "%.17g\n", y > "hot"
}
