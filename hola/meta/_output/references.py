"""A report's methods paragraph, and the works that it may cite, by the words that cite them."""

from collections.abc import Iterable, Mapping, Sequence

REFERENCES = {
    "Bartlett, 1937": "Bartlett (1937). Proceedings of the Royal Society A 160, 268–282.",
    "Beran, 1990": "Beran (1990). Journal of the American Statistical Association 85, 715–723.",
    "Hothorn, Bretz and Westfall, 2008": "Hothorn, Bretz and Westfall (2008). Biometrical Journal "
    "50, 346–363.",
    "DerSimonian and Laird, 1986": "DerSimonian and Laird (1986). Controlled "
    "Clinical Trials 7, 177–188.",
    "Egger et al., 1997": "Egger, Davey Smith, Schneider and Minder (1997). BMJ 315, 629–634.",
    "Elliott et al., 2015": "Elliott, Müller and Watson (2015). Econometrica 83, 771–811.",
    "Berkey et al., 1998": "Berkey, Hoaglin, Antczak-Bouckoms, Mosteller and Colditz (1998). "
    "Statistics in Medicine 17, 2537–2550.",
    "Cox and Reid, 1987": "Cox and Reid (1987). Journal of the Royal Statistical Society B 49, "
    "1–39.",
    "Chu and Cole, 2006": "Chu and Cole (2006). Journal of Clinical Epidemiology 59, 1331–1332.",
    "Higgins et al., 2012": "Higgins, Jackson, Barrett, Lu, Ades and White (2012). Research "
    "Synthesis Methods 3, 98–110.",
    "Konstantopoulos, 2011": "Konstantopoulos (2011). Research Synthesis Methods 2, 61–76.",
    "Laird and Ware, 1982": "Laird and Ware (1982). Biometrics 38, 963–974.",
    "Liu and Pierce, 1994": "Liu and Pierce (1994). Biometrika 81, 624–629.",
    "Rutter and Gatsonis, 2001": "Rutter and Gatsonis (2001). Statistics in Medicine 20, "
    "2865–2884.",
    "Stijnen et al., 2010": "Stijnen, Hamza and Özdemir (2010). Statistics in Medicine 29, "
    "3046–3067.",
    "Tipton, 2015": "Tipton (2015). Psychological Methods 20, 375–393.",
    "Follmann and Proschan, 1999": "Follmann and Proschan (1999). Biometrics 55, 732–737.",
    "Guolo, 2012": "Guolo (2012). Statistics in Medicine 31, 313–327.",
    "Hartung and Knapp, 2001": "Hartung and Knapp (2001). Statistics in Medicine 20, 1771–1782.",
    "Hardy and Thompson, 1996": "Hardy and Thompson (1996). Statistics in Medicine 15, 619–629.",
    "Higgins and Thompson, 2002": "Higgins and Thompson (2002). Statistics in "
    "Medicine 21, 1539–1558.",
    "Higgins et al., 2009": "Higgins, Thompson and Spiegelhalter (2009). Journal of the Royal "
    "Statistical Society A 172, 137–159.",
    "Kyriakou et al., 2019": "Kyriakou, Kosmidis and Sartori (2019). Statistical Methods in "
    "Medical Research 28, 1689–1702.",
    "Mantel and Haenszel, 1959": "Mantel and Haenszel (1959). Journal of the National Cancer "
    "Institute 22, 719–748.",
    "McIntosh, 1996": "McIntosh (1996). Statistics in Medicine 15, 1713–1728.",
    "Paule and Mandel, 1982": "Paule and Mandel (1982). Journal of Research of the National "
    "Bureau of Standards 87, 377–385.",
    "Skovgaard, 1996": "Skovgaard (1996). Bernoulli 2, 145–165.",
    "Skovgaard, 2001": "Skovgaard (2001). Scandinavian Journal of Statistics 28, 3–32.",
    "Yusuf et al., 1985": "Yusuf, Peto, Lewis, Collins and Sleight (1985). Progress in "
    "Cardiovascular Diseases 27, 335–371.",
    "Zeng and Lin, 2015": "Zeng and Lin (2015). Biometrika 102, 281–294.",
}
_SOURCES = {
    "dl": "DerSimonian and Laird, 1986",
    "eb": "Paule and Mandel, 1982",
    "hk": "Hartung and Knapp, 2001",
    "r": "Hardy and Thompson, 1996",
    "rstar": "Skovgaard, 1996; Guolo, 2012",
    "restricted": "Skovgaard, 1996; Cox and Reid, 1987",
    "counts": "Stijnen et al., 2010; Skovgaard, 1996",
    "bartlett": "Bartlett, 1937",
    "mean": "Kyriakou et al., 2019",
    "median": "Kyriakou et al., 2019",
    "permutation": "Follmann and Proschan, 1999",
    "double_resampling": "Zeng and Lin, 2015",
    "near_optimal": "Elliott et al., 2015",
    "cr2": "Tipton, 2015",
    "mh": "Mantel and Haenszel, 1959",
    "peto": "Yusuf et al., 1985",
}


def cited(methods: Iterable[tuple[str, str]]) -> str:
    """Methods, given by key and name, each with its source."""
    return "; ".join(name + f" ({_SOURCES.get(key)})" * (key in _SOURCES) for key, name in methods)


def methods_paragraph(
    measure: str,
    terms: Sequence[str],
    methods: Mapping[str, str],
    leading: str | None,
    *,
    prediction: bool,
    subgroups: bool,
    funnel: bool,
) -> str:
    covariates = [term for term in terms if term != "Intercept"]
    model = f"meta-regression on {', '.join(covariates)}" if covariates else "model"
    others = [(key, name) for key, name in methods.items() if key != leading]
    first = cited([(leading, methods[leading])]) if leading else ""
    basis = "the likelihood of its counts" if leading == "counts" else "inverse variance"
    sentences = {
        f"Each study's {measure} was analysed by {basis} in a "
        f"{'fixed-effect' if leading in ('fe', 'mh', 'peto') else 'random-effects'} {model}.": True,
        f"The reported interval and p-value are by {first}.": first,
        "That is a higher-order form of the likelihood ratio test, made for few studies; the "
        "estimate and τ² are those of maximum likelihood.": leading
        in ("rstar", "restricted", "counts"),
        f"For comparison, the table also gives: {cited(others)}.": others,
        "Heterogeneity is described by Cochran's Q and by I² (Higgins and Thompson, 2002).": True,
        "The prediction interval uses REML and Student's t (Higgins et al., 2009).": prediction,
        "Subgroups were compared by Q between their separate estimates, and by likelihood ratio "
        "tests with one τ², adjusted for few studies (Skovgaard, 2001).": subgroups,
        "Funnel plot asymmetry was tested by weighted regression (Egger et al., 1997).": funnel,
    }
    return " ".join(sentence for sentence, applies in sentences.items() if applies)
