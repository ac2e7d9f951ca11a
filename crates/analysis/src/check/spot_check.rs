//! A quick proof that a rule is neither shadowed nor redundant, from one pair of its addresses.
//!
//! Few rules match one pair, and in a long list the same few matches and actions meet at address
//! after address. So the search runs once for each such group, and not once for each rule.

use std::time::Instant;

use floodwall_flowspec::{Nlri, RouteDistinguisher, RuleAttributes};
use foldhash::HashMap;
use smallvec::SmallVec;

use super::ranked::RankedRules;
use super::region::AddressPattern;
use super::search::RuleSearch;
use super::{Checker, InputRule};

/// The values that are tried for the address bits which a rule leaves open. Any would do.
const OPEN_BITS: [u128; 3] = [
    0xf7d3_9b65_e1c8_4a2f_b60d_73e9_58a4_1c97,
    0x092c_64ba_1e37_b5d0_49f2_8c16_a75b_e368,
    0x7f61_d24c_83af_06e5_d93b_2a70_fc18_954e,
];
/// Past these limits a spot check would save nothing, so the rule is left to the full search.
const MAX_MASKS: usize = 128;
const MAX_GROUP: usize = 32;
const MAX_SEARCHES: usize = 512;
const MAX_STEPS: usize = 100_000;
/// For up to this many rules, only the rules at their spots are kept.
const FEW_SUBJECTS: usize = 8;

/// Everything about a rule that affects its check, apart from its addresses.
type Shape<'a> = (
    Option<RouteDistinguisher>,
    &'a [u8],
    &'a RuleAttributes,
    bool,
);

/// Rules of one family, by their addresses.
pub struct SpotCheck<'a> {
    checker: &'a Checker,
    input: &'a [InputRule],
    /// Each pair of a destination mask and a source mask that some rule has.
    masks: Vec<[u128; 2]>,
    /// The rules' positions, by the number of their masks and by their address bits.
    positions: HashMap<(usize, [u128; 2]), SmallVec<[usize; 1]>>,
    /// The answer for each group that was searched, and the place in it of the rule in question.
    answers: HashMap<(Vec<Shape<'a>>, usize), bool>,
}

impl<'a> SpotCheck<'a> {
    /// Takes the rules at `positions`. They must include all that overlap one of the `subjects`,
    /// which are the rules to be checked.
    pub fn new(
        checker: &'a Checker,
        input: &'a [InputRule],
        positions: impl Iterator<Item = usize>,
        subjects: &[usize],
    ) -> Self {
        let (mut masks, mut all) = (Vec::new(), HashMap::<_, SmallVec<_>>::default());
        let few_spots = (subjects.len() <= FEW_SUBJECTS)
            .then(|| Vec::from_iter(subjects.iter().flat_map(|&at| spots(&input[at].rule.nlri))));
        all.reserve(subjects.len());
        for position in positions {
            let patterns = addresses(&input[position].rule.nlri);
            let is_at = |spot: &[u128; 2]| (0..2).all(|side| matches(patterns[side], spot[side]));
            if few_spots.as_ref().is_some_and(|all| !all.iter().any(is_at)) {
                continue;
            }
            let pair = patterns.map(|it| it.mask);
            let number = masks.iter().position(|&it| it == pair).unwrap_or_else(|| {
                masks.push(pair);
                masks.len() - 1
            });
            if masks.len() > MAX_MASKS {
                break;
            }
            let key = (number, patterns.map(|it| it.bits));
            all.entry(key).or_default().push(position);
        }
        Self {
            checker,
            input,
            masks,
            positions: all,
            answers: HashMap::default(),
        }
    }

    /// Returns true only if the rule is neither shadowed nor redundant. False proves nothing.
    pub fn is_needed(&mut self, position: usize) -> bool {
        let spots = spots(&self.input[position].rule.nlri);
        self.masks.len() <= MAX_MASKS
            && spots
                .into_iter()
                .any(|spot| self.is_needed_at(position, spot))
    }

    fn is_needed_at(&mut self, position: usize, spot: [u128; 2]) -> bool {
        let input = self.input;
        let keys = (self.masks.iter().enumerate())
            .map(|(number, masks)| (number, [spot[0] & masks[0], spot[1] & masks[1]]));
        let matching = keys.filter_map(|key| self.positions.get(&key)).flatten();
        let mut group = SmallVec::<[_; 4]>::from_iter(matching.copied().take(MAX_GROUP + 1));
        if group.len() == 1 || group.len() > MAX_GROUP {
            return group.len() == 1;
        }
        group.sort_by_key(|&at| &input[at].rule.nlri);
        // Of two rules with the same match only one counts, which their shapes would not show.
        let has_twins =
            (group.windows(2)).any(|two| input[two[0]].rule.nlri == input[two[1]].rule.nlri);
        let Some(place) = group
            .iter()
            .position(|&at| at == position)
            .filter(|_| !has_twins)
        else {
            return false;
        };
        let key = (
            Vec::from_iter(group.iter().map(|&at| shape(&input[at]))),
            place,
        );
        if let Some(&answer) = self.answers.get(&key) {
            return answer;
        }
        if self.answers.len() == MAX_SEARCHES {
            return false;
        }
        let answer = self.search(&group, place, spot);
        self.answers.insert(key, answer);
        answer
    }

    fn search(&self, group: &[usize], place: usize, spot: [u128; 2]) -> bool {
        let rules = Vec::from_iter(group.iter().map(|&at| self.input[at].clone()));
        let mut ranked = RankedRules::new(self.checker, &rules, 0..rules.len());
        let Some(rank) = ranked.rank_of(place) else {
            return false;
        };
        for rule_box in &mut ranked.boxes {
            let mask = u128::MAX;
            rule_box.addresses = spot.map(|bits| AddressPattern { bits, mask });
        }
        let steps = self.checker.step_limit.min(MAX_STEPS);
        let deadline = Instant::now() + self.checker.time_limit;
        let mut search = RuleSearch::new(&ranked, rank, steps, deadline);
        matches!(search.reachable(), Ok(Some(_)))
            && matches!(search.is_redundant(|_| true), Ok(false))
    }
}

/// Tells which rules have a wider destination than a new rule, and cannot become removable by it.
///
/// Take an address of such a rule that no longer destination has. If the rule is shadowed or
/// redundant there, it is so by rules that match all its destinations, and so it was before.
pub struct WiderRules {
    /// The mask of the new rule's destination; 0 if an offset makes the order depend on more.
    new_mask: u128,
    destinations: Vec<AddressPattern>,
    /// Whether there is such an address, by the mask of the wider destination.
    answers: HashMap<u128, bool>,
}

impl WiderRules {
    /// Takes the `new` rule, and all that overlap a rule which it overlaps.
    pub fn new<'a>(new: &'a Nlri, near: impl Iterator<Item = &'a Nlri>) -> Self {
        let prefixes = near.chain([new]).filter_map(Nlri::destination);
        let mut destinations = Vec::from_iter(prefixes.map(|it| AddressPattern::of(Some(it))));
        destinations.dedup_by_key(|it| (it.bits, it.mask));
        let has_offset = |it: &AddressPattern| it.mask.leading_ones() != it.mask.count_ones();
        let new_mask = match destinations.iter().any(has_offset) {
            true => 0,
            false => AddressPattern::of(new.destination()).mask,
        };
        Self {
            new_mask,
            destinations,
            answers: HashMap::default(),
        }
    }

    /// Returns true only if the new rule, which overlaps `old`, cannot have made it removable.
    pub fn is_unaffected(&mut self, old: &Nlri) -> bool {
        let AddressPattern { bits, mask } = AddressPattern::of(old.destination());
        let is_free = |open: &u128| {
            let mut longer = self.destinations.iter().filter(|it| it.mask > mask);
            !longer.any(|&it| matches(it, bits | open & !mask))
        };
        mask < self.new_mask
            && *(self.answers.entry(mask)).or_insert_with(|| OPEN_BITS.iter().any(is_free))
    }
}

/// Returns the pairs of addresses at which a rule is tested.
fn spots(nlri: &Nlri) -> [[u128; 2]; OPEN_BITS.len()] {
    let patterns = addresses(nlri);
    OPEN_BITS.map(|open| patterns.map(|it| it.bits | open & !it.mask))
}

fn matches(pattern: AddressPattern, address: u128) -> bool {
    address & pattern.mask == pattern.bits
}

fn addresses(nlri: &Nlri) -> [AddressPattern; 2] {
    [nlri.destination(), nlri.source()].map(AddressPattern::of)
}

fn shape(InputRule { rule, location }: &InputRule) -> Shape<'_> {
    let (nlri, is_from_file) = (&rule.nlri, location.is_some());
    let distinguisher = nlri.route_distinguisher();
    (
        distinguisher,
        nlri.after_prefixes(),
        &rule.attributes,
        is_from_file,
    )
}
