"""The OPTION lines of the BLUPF90 family, sorted by what they change."""

import re
from dataclasses import dataclass
from typing import Any

from pedigibbs.answering.exchange import blupf90_genomic
from pedigibbs.answering.exchange.keywords import Entry
from pedigibbs.answering.exchange.setups import fortran_number
from pedigibbs.errors import InputError
from pedigibbs.messages import Note
from pedigibbs.modelling.residuals import MOST_CLASSES

_HARMLESS = {
    "steers BLUPF90's own solver, and has no counterpart": """
        conv_crit maxrounds solv_method use_yams em-reml method blksize tol r_factor seed cont
        num_threads_pcg prior_solutions fact_once approx_loglike inbreeding_method nthreads
        nthreadsiod num_threads_pregs num_threads_iod""",
    "steers how BLUPF90 reads its files, and has no counterpart": """
        alpha_size max_string_readline max_field_readline check_levels maxsnp fastread""",
    "steers one of preGSf90's checks, which change no solution": """
        thrstopcorag thrwarncorag thrcorag threshold_diagonal_g high_threshold_diagonal_g
        low_threshold_diagonal_g h2_gene_content""",
    "is not needed: sex-linked markers are found by their conflicts with parents": "sex_chr",
    "changes only what BLUPF90 writes": """
        sol solution residual stdresidual msg origid store_accuracy store_accuracy_orig acctype
        store_pev_pec store_pev_pec_full correct_accuracy_by_inbreeding
        correct_accuracy_by_inbreeding_direct se_covar_function samples_se_covar_function
        out_se_covar_function save_halfway_samples no_basic_statistics animal_order saveainv
        saveainvorig include_effects map_file chrinfo saveg savehinv saveascii savea22
        saveginverse savea22inverse savegorig savecleansnps createginverse snp_p_value
        outcallrate savehinvorig savediaggorig savea22orig savea22inverseorig saveginverseorig
        savegma22 savegima22iorig savegima22iren savediagh savediaghorig saveplink
        outparent_progeny out_snp_exclusion_error_rate plotpca extra_info_pca graphics
        calculate_ld ld_by_chr ld_by_pos thr_output_ld manhattan_plot manhattan_plot_r
        manhattan_plot_r_format plotsnp snp_moving_average windows_variance windows_variance_mbp
        windows_variance_type snp_var""",
    "drops records that have no trait, as is always done here": "remove_all_missing",
}
"""Options that leave the model as it is, under what the user is told of them."""
_REMARKS = {option: remark for remark, options in _HARMLESS.items() for option in options.split()}
_GENOMIC = re.compile("snp|map|chr|geno|alphabeta|tauomega|tunedg|apy|saveg|maf|freq|callrate")
_TAKEN = ("missing", "cat", "hetres_int", "hetres_var", "fixed_var")
_ADVICE = {
    "thresholds": "Here the first threshold is 0 and the others are estimated, so remove this.",
    "censored": (
        "Remove this, and give the trait `censoring`: "
        "a column of left, right or blank beside each limit."
    ),
    "random_upg": (
        "Remove this, and set genetic_groups.random = true for groups that vary as founders do."
    ),
    "hetres_pos": "Cut the covariate into classes for hetres_int, or use weights.",
}


def option_fault(option: Entry) -> InputError | None:
    """Why an option cannot be imported, if it cannot. An unknown one may change the model."""
    word = option.word()
    if word in (*_TAKEN, *_REMARKS, *blupf90_genomic.OPTIONS):
        return None
    advice = _ADVICE.get(word, "Remove this only if the analysis can do without.")
    genomic = "genomic " if _GENOMIC.search(word) else ""
    return option.fault(f"the {genomic}option {option.words[0]} is not supported. {advice}")


@dataclass(frozen=True)
class Options:
    """The options that change the model.

    Attributes:
        missing: The value that marks a missing record.
        categories, classes: The options cat and hetres_int.
        class_file: The option that names a file with each class's residual matrix.
        known: Whether the (co)variances are to be held at the given values.
    """

    missing: float
    categories: Entry | None
    classes: Entry | None
    class_file: Entry | None
    known: bool

    @staticmethod
    def read(options: list[Entry], notes: list[str]) -> "Options":
        """Read the OPTION lines, and note each one that the config does without."""
        named = {option.word(): option for option in options}
        for option in options:
            word = option.word()
            # With categories, `residual 1` asks for the unit variance that they always have here.
            is_unit_variance = "cat" in named and word == "residual" and len(option.words) > 1
            if word in _REMARKS and not is_unit_variance:
                notes.append(Note(f"OPTION {' '.join(option.words)} {_REMARKS[word]}."))
        missing = fortran_number(named["missing"].words[-1]) if "missing" in named else 0.0
        if missing is None:
            raise named["missing"].fault("expected the missing value.")

        class_file = None
        known = False
        for word in ("hetres_var", "fixed_var"):
            if word not in named:
                continue
            option = named[word]
            if word == "fixed_var" and option.words[1:2] in (["all"], ["mean"]):
                known = True
            elif "hetres_int" in named and len(option.words) == 2:
                class_file = option
            else:
                raise option.fault(
                    f"{word} needs the name of a file, and OPTION hetres_int beside it."
                )
        return Options(
            missing=missing,
            categories=named.get("cat"),
            classes=named.get("hetres_int"),
            class_file=class_file,
            known=known,
        )

    def families(self, traits: int) -> list[dict[str, Any]]:
        """For each trait, the keys of its table that give its family and its missing codes."""
        counts = [0] * traits
        if option := self.categories:
            counts = option.integers(option.words[1:])
            if len(counts) != traits or 1 in counts or max(counts) > MOST_CLASSES:
                raise option.fault(
                    f"cat needs a number for each trait: 0, or 2 to {MOST_CLASSES} categories."
                )
        return [self._family(count) for count in counts]

    def _family(self, categories: int) -> dict[str, Any]:
        """The keys for a trait of so many categories. They count from 1, and 0 is missing."""
        if not categories:
            return {"missing": [self.missing]}
        return {
            "family": "binary" if categories == 2 else "ordinal",
            "levels": list(range(1, categories + 1)),
            "missing": sorted({0.0, self.missing}),
        }
