"""Every number that decides whether a calibration is kept, and what is blamed if not."""

# The F-tests of `verdict.py`.
FALSE_ALARM = 0.001  # for each test
TOLERANCE = 1.3  # misfit up to this many times the expected variance is never significant
BAND_TOLERANCE = 3.0  # the same for the whole band, where even a harmless misfit adds up to significance
WITHIN_TOLERANCE = 2.0  # a further factor within groups, where the laws' own errors show
UNSTEADY, LEAST_SCATTER = 4.0, 0.25  # a standard's scatter over the others', and the least that theirs counts as
FEW_FREQUENCIES = 0.2  # the share at which a fit may fail, and be kept with a larger uncertainty there

# The most excess variance that a bench can have: twice and more what the cheapest parts and an unfiltered source give.
MOST_STANDARDS, MOST_MODEL, MOST_BY_LEVEL = 0.05, 0.08, 0.4
MOST_IF_CHECKED = 0.09  # for the standards, where there are enough of them for a wrong one to stand out
MOST_WITH_HARMONICS = 0.15  # the same with diodes, where strong harmonics pass for errors of the standards
WELL_CHECKED = 10  # spare equations, as seven standards give
HARMONICS_AT = 0.5  # the drive at which harmonics make sound standards seem further off
MATCH_IN_ONE = 0.6  # of `by_level`: how far the diodes' match may set one sound standard off, near a q-point
BEYOND_STATED = 2.0  # times their stated uncertainty, that roughly known standards may always be

# The ranking of `diagnosis.py`. Prior probabilities are for one standard or one pair, against 1 for no mistake.
PRIOR_WRONG = 0.014  # of sound kits, under 1 % overcome these odds by chance
PRIOR_EXCHANGED = 0.002
AS_LIKELY = 6.0  # deviance above the best explanation's, within which another cannot be ruled out: odds of 1 to 20
INDEPENDENT = 8  # the most spare equations that count, as errors persist over frequency and are shared by detectors
GROSS = 0.1  # the error that a fit is taken to leave if it is not acceptable
NOISE_AS_MISFIT = 3.0  # where repeats tell the noise, it counts so many times less as something unexplained

# Which explanations are worth a fit.
NEAR = 8.0  # an exchange of standards further apart than so many times the excess variance would have shown as more
PROMISING, BY_CHANCE = 10.0, 30.0  # a quick fit is worth a full one within this factor and this χ² of the best
CLEARLY_BETTER = 3.0  # and on a dual six-port, with so many times less χ² than with no mistake
HARMLESS = 0.01  # unexplained, up to which a dual six-port's fit is not looked into
HARMLESS_IN_TRL = 0.05  # real lines differ by less, and a fit without one has too little left to show any scatter

# What went wrong with a standard, in `blame.py`.
SCATTERED = 12.0  # a standard's χ² within its groups, over that of the others
SAME, MUCH_CLOSER = 0.03, 5.0  # another Γ explains it if it is this near, and so many times nearer than the kit's
ANOTHER_DEVICE = 0.1  # no connection is as far off
