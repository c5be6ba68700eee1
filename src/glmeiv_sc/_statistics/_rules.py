"""The thresholds that choose a fit's path or status, and why. `benchmarks/rules.py` shows what each one changes."""

# -- Which guide model: the paper's GLM is sharper where it is true, and that matters only when calls are in doubt.
#: The background is heavy, and the pooled model slow, when the median count passes this share of the largest ones.
HEAVY_BACKGROUND = 1 / 8
#: The pooled model cannot be bettered when the mean posterior of perturbed cells is above this.
CLEAR_CALLS = 0.95
#: It is useless when that mean is below this.
USELESS_CALLS = 0.4
#: The paper's GLM is false when the counts have over this many times the Poisson variance.
MAX_VARIANCE = 1.3
#: It is also false when a guide makes up over this share of its own offset.
MAX_OWN_SHARE = 0.3
#: It is also false when a guide's counts have over this coefficient of variation between batches.
MAX_UNEVENNESS = 0.5

# -- Which columns of `obs` join the design.
#: A column with fewer cells to a level is a measurement or a name, not a factor.
CELLS_PER_LEVEL = 10
#: A factor that leaves this share of the information on the effects is taken. Any other must vary with the targets.
CHEAP_FACTOR = 0.9
#: One that leaves less than this only restates the targets, or is confounded with them.
CONFOUNDED = 0.1
#: The p-value below which a column varies with the targets, or with the genes.
BEYOND_CHANCE = 1e-3
#: Before any guide is called, the MOI counts as low if one target has this share of the median cell's guide UMIs.
MAIN_TARGET_SHARE = 0.6

# -- Which cells.
#: A guide library size this far above the row sums means that the matrix holds only some of the guides.
PARTIAL_LIBRARY = 1.25
#: When over this share of the cells have no guide UMIs, they are guide-free and not failed captures.
MANY_WITHOUT_READS = 0.2
#: Two guides share a vector if each is in this share of the other's cells, beyond chance.
NEVER_APART = 0.95
#: This share is enough where the cells that lack one have no other guide in its place, as when its reads were missed.
MISSED_APART = 0.8
#: This share is then enough for guides that are not of two targets, since joining them confuses no effects.
MISSED_WITHIN_TARGET = 0.55
#: A guide or a target often comes with another that is in this share of its cells, beyond chance.
OFTEN_WITH = 0.2
#: With fewer non-targeting cells, their noise would swamp every estimate. A few more still beat an unfair complement.
MIN_CONTROL_CELLS = 20
#: They are the controls if this share of the targets' cells carry no other target, so that few are lost.
MIN_ALONE = 0.3
#: They are also the controls if a target changes the chance of another, or the number of others, by this much, which
#: biases the complement.
MAX_DEPENDENCE = 0.1
#: A change in the number of others is worth mending only while this share of the cells is left.
FEW_ALONE = 0.1
#: The paper's mixtures are fitted for all targets only if a sample has at most this many targets to a cell.
MAX_LOW_MOI = 1.6
#: The sample's calls must also have this separation.
MIN_SEPARATION = 0.8
#: There one ambient read in an empty cell looks like a call, so a cell needs this share of the median guide UMIs.
MIN_RELATIVE_DEPTH = 0.1
#: Against all other cells, those with several guides are doublets if they have this many times the UMIs.
DOUBLET_DEPTH = 1.3

# -- Which depth.
#: A column of whole numbers that are above the row sums holds totals if it explains this share of their variation.
LIKE_TOTALS = 0.2
#: A matrix with this many genes is not a selection, so a column that holds its row sums holds the totals.
WHOLE_TRANSCRIPTOME = 10_000
#: A `library_size` of the user's own need not include the genes. It stands while they hold less than this share of it.
SMALL_SHARE = 0.1
#: Fewer genes than this may have been picked because they respond.
HAND_PICKED = 500
#: That matters only if they hold less than this share of the UMIs.
HAND_PICKED_SHARE = 0.8
#: Fewer genes than this cannot tell depth from effects.
FEW_GENES = 30

# -- The default estimator.
#: A target that moves a gene by this many errors gets a term in the gene's own fit.
STRONG = 5.0
#: With a larger α, a count where almost none is expected would outweigh all others. The errors still see all variance.
MAX_DISPERSION = 2.0
#: A pair without UMIs is `uninformative` if fewer of its carriers than this were expected to have one. Such a pair
#: could never show a fall, and would only add to the number of tests.
NEXT_TO_NONE = 0.25

# -- The check on the control guides.
#: A control guide needs this many cells to be tested.
MIN_CHECKED_CELLS = 3
#: One with a discovery at this false discovery rate has an effect of its own.
CONTROL_FDR = 0.01
#: The control guides scatter more than chance below this p-value.
SCATTER_P = 0.02
#: A gene in a smaller share of the cells is rare, and its intervals are judged apart.
RARE_GENE = 0.1

# -- Replicates.
#: One with fewer of a target's cells has no say in how much they differ.
MIN_REPLICATE_CELLS = 3
#: An effect of this many errors is clear.
CLEAR_EFFECT = 4.0
#: The bounds of likely and of clear effects, in errors. Each kind has its own prior for the replicates' spread.
EFFECT_KINDS = (2.5, CLEAR_EFFECT)

# -- Responders.
#: A target has a signature if a gene other than its strongest is found at this false discovery rate.
SIGNATURE_FDR = 0.01
#: Its cells are split only if the responders lie this many standard deviations from the controls. Below that, a few
#: strong responders cannot be told from many weak ones.
MIN_RESPONSE = 1.8
#: The mixture must also leave at most this error in the responders' share.
MAX_SHARE_DOUBT = 0.07
#: The standard errors by which the responders' effect may exceed what the ordinary effect implies.
MAX_SORTING = 2.5

# -- Statuses and intervals, in both models.
#: A cell with a lower chance by its guide counts is in doubt, and one wild count in it must not make an estimate.
LIKELY = 0.9
#: A target with fewer cells has the status `too_few_cells`, unless the user says otherwise.
MIN_CELLS = 10
#: The likelihood is too skewed for a Wald interval above this error, which is that of about 11 UMIs.
MAX_WALD_ERROR = 0.3
#: It is also too skewed below this many cells.
MIN_WALD_CELLS = 10.0
#: An error this large on a log link means that one group has no UMIs at all: the status `boundary`.
BOUNDARY_ERROR = 10.0

# -- The paper's model: whether there is a mixture. Evidence is twice the log-likelihood that it gains.
#: The guide counts need this much: beyond the 99.99% point of χ² with one degree of freedom more than a mixture adds.
MIN_EVIDENCE = 22.0
#: The gene and guide counts together need this much, by the same rule.
MIN_JOINT_EVIDENCE = 26.0
#: Below this evidence the likelihood may have several peaks and be far from quadratic.
FIRM_EVIDENCE = 100.0
#: The same holds below this separation.
FIRM_SEPARATION = 0.5
#: One NB with a size below this can mimic any sparse mixture, so it is no sign that there is none.
MIN_NULL_SIZE = 0.2
#: A guide without a mixture, and with reads in fewer cells than this, cannot support any search.
MIN_DETECTED = 30
#: Such a guide still tells which component is perturbed if its effect is this many errors from zero.
GUIDE_TELLS = 4.0

# -- The paper's model: the fast path.
#: The error that each shortcut may cause, in standard errors of the effect.
MAX_FAST_ERROR = 0.02
#: The share of the effect's information that the left-out cells may take away.
MAX_FLATTENING = 0.05
#: A left-out cell is looked at once its log likelihood ratio could reach this, and outweigh its tiny prior.
MAX_LOG_RATIO = 2.5

# -- The paper's model: the guard, which reports the `anchored` estimate when the joint one leaves the guides behind.
#: The two disagree when they are this many standard deviations apart.
N_DEVIATIONS = 4.0
#: Their difference matters only if it is over this share of the anchored error.
SHARE_OF_ERROR = 0.25
#: It must also be over this share of the effect.
SHARE_OF_EFFECT = 0.15
#: An anchored estimate this many errors from zero confirms an effect. The joint fit may then sharpen it, as it does
#: when the guide has false positives, unless it leans on cells that the guide rules out.
CONFIRMED = 5.0
#: The guide rules out a cell with a posterior below this.
RULED_OUT = 0.01
#: The evidence that the guide counts may lose by the gene's presence.
MAX_PULL = 25.0
#: The most, in standard errors, that one cell may move the estimate.
ONE_CELL = 1.0
#: A rise with a lower z is not a finding, so nothing is gained by asking whether one perturbed cell made it.
NOTABLE_RISE = 2.0
#: Errors widen when a gene's residuals have this many times the model's variance.
HEAVY_TAILS = 1.1
