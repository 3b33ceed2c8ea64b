//! Runs rules on a datagram of which only some bits are known.

use std::ops::RangeInclusive;

use super::fields::{Octet, Octets, Tracking};
use super::rules::{BaseChain, Chain, Rule, Step, Verdict};
use super::set::{Set, Value};
use crate::net::kernel::policy::datagram::{Datagram, Direction, Interference, PolicyAction};

/// A ruleset that takes more steps than this for one datagram is taken to interfere.
const MAX_STEPS: usize = 200_000;
/// nftables allows 16, and iptables any number.
const MAX_JUMPS: usize = 64;
/// Those of nftables: 16 octets for the verdict, and 16 registers of 4.
const REGISTERS: usize = 80;

pub(super) struct Evaluation<'a> {
    chains: &'a [Chain],
    datagram: &'a Datagram<'a>,
    tracking: Tracking,
    registers: [Octet; REGISTERS],
    steps: usize,
    jumps: usize,
}

/// The ways in which a packet may leave a rule or a chain untouched.
#[derive(Clone, Copy, Default)]
struct Exits {
    accepted: bool,
    /// To the chain that jumped here.
    returned: bool,
    next_rule: bool,
}

/// How far a packet has got in one rule.
#[derive(Clone, Copy)]
struct Place<'a> {
    chain: &'a Chain,
    rule: &'a Rule,
    /// Every packet of the flow comes to this rule.
    is_reached_by_all: bool,
    /// Some test of this rule may have failed.
    may_have_failed: bool,
}

impl Place<'_> {
    fn is_certain(self) -> bool {
        self.is_reached_by_all && !self.may_have_failed
    }

    fn interference(self, action: PolicyAction) -> Interference {
        let policy = format!("rule {} of {}", self.rule.number, self.chain.name);
        Interference { policy, action, is_certain: self.is_certain() }
    }
}

impl Exits {
    const NEXT_RULE: Self = Self { accepted: false, returned: false, next_rule: true };

    fn or(self, other: Self) -> Self {
        Self {
            accepted: self.accepted || other.accepted,
            returned: self.returned || other.returned,
            next_rule: self.next_rule || other.next_rule,
        }
    }
}

impl<'a> Evaluation<'a> {
    pub(super) fn new(chains: &'a [Chain], datagram: &'a Datagram, tracking: Tracking) -> Self {
        Self { chains, datagram, tracking, registers: [Octet::UNKNOWN; _], steps: 0, jumps: 0 }
    }

    pub(super) fn run_base_chain(&mut self, base: &BaseChain) -> Result<(), Interference> {
        let exits = self.run_chain(base.chain, true)?;
        if exits.returned && base.drops_by_default {
            let policy = format!("the policy of {}", self.chains[base.chain].name);
            return Err(Interference {
                policy,
                action: PolicyAction::Drop,
                is_certain: !exits.accepted,
            });
        }
        Ok(())
    }

    fn run_chain(&mut self, index: usize, is_reached_by_all: bool) -> Result<Exits, Interference> {
        let (chain, mut exits) = (&self.chains[index], Exits::default());
        for rule in &chain.rules {
            let is_reached_by_all = is_reached_by_all && !exits.accepted && !exits.returned;
            let after =
                self.run_rule(Place { chain, rule, is_reached_by_all, may_have_failed: false })?;
            exits = exits.or(Exits { next_rule: false, ..after });
            if !after.next_rule {
                return Ok(exits);
            }
        }
        Ok(Exits { returned: true, ..exits })
    }

    fn run_rule(&mut self, mut place: Place<'a>) -> Result<Exits, Interference> {
        let (mut reads_destination, mut counts) = (false, false);
        for step in &place.rule.steps {
            self.steps += 1;
            if self.steps > MAX_STEPS || self.jumps > MAX_JUMPS {
                return Err(Interference::possible("a very large firewall", PolicyAction::Handle));
            }
            let mut passes = Some(true);
            match step {
                Step::Load { field, .. }
                    if field.needs_connection() && self.tracking == Tracking::Invalid =>
                {
                    passes = Some(false);
                }
                Step::Load { field, to } => {
                    reads_destination |= field.is_of_destination(self.datagram);
                    self.store(*to, &field.read(self.datagram, self.tracking));
                }
                Step::Constant { value, to } => self.store_known(*to, value),
                Step::LoadUnknown => {
                    self.registers = [Octet::UNKNOWN; _];
                    passes = None;
                }
                Step::Mask { from, to, and, xor } => self.mask(*from, *to, and, xor),
                Step::SwapOctets { from, to, length, word } => {
                    let mut octets = self.load(*from, *length);
                    octets.chunks_mut(*word).for_each(<[Octet]>::reverse);
                    self.store(*to, &octets);
                }
                Step::Compare { from, range, is_inverted } => {
                    let is_within = is_within(&self.load(*from, range.start().len()), range);
                    passes = is_within.map(|is_within| is_within != *is_inverted);
                }
                Step::Lookup { from, set, .. }
                    if matches!(set.values().next(), Some(Value::Verdict(_))) =>
                {
                    return self.map_to_verdict(place, *from, set);
                }
                Step::Lookup { from, set, is_inverted, to } => {
                    passes = self.look_up(*from, set, *to).map(|is_found| is_found != *is_inverted);
                }
                Step::Doubt => passes = None,
                Step::Fail => passes = Some(false),
                Step::Count => counts = true,
                Step::SetMark { from } if self.load(*from, 4)[..] == [Octet::of(0); 4] => {}
                Step::SetMark { .. } => return Err(place.interference(PolicyAction::Mark)),
                Step::Masquerade => match self.datagram.direction {
                    Direction::Out { masquerades_as_itself: true, .. } => {
                        return self.follow(place, Verdict::Accept);
                    }
                    _ => return Err(place.interference(PolicyAction::Translate)),
                },
                Step::Act(action) => return Err(place.interference(*action)),
                Step::Verdict(Verdict::Continue) => {}
                Step::Verdict(verdict) => return self.follow(place, *verdict),
            }
            match passes {
                Some(true) => {}
                Some(false) => return Ok(Exits::NEXT_RULE),
                None => place.may_have_failed = true,
            }
        }
        // iptables counts in every rule, so only a rule that does nothing else is there to count.
        if counts && reads_destination {
            return Err(place.interference(PolicyAction::Count));
        }
        Ok(Exits::NEXT_RULE)
    }

    fn follow(&mut self, place: Place<'a>, verdict: Verdict) -> Result<Exits, Interference> {
        let exits = match verdict {
            Verdict::Accept => Exits { accepted: true, ..Exits::default() },
            Verdict::Return => Exits { returned: true, ..Exits::default() },
            Verdict::Continue => Exits::NEXT_RULE,
            Verdict::Drop => return Err(place.interference(PolicyAction::Drop)),
            Verdict::Unknown => return Err(place.interference(PolicyAction::Handle)),
            Verdict::Jump(chain) | Verdict::Goto(chain) => {
                self.jumps += 1;
                let inner = self.run_chain(chain, place.is_certain())?;
                self.jumps -= 1;
                match verdict {
                    Verdict::Jump(_) => {
                        Exits { returned: false, next_rule: inner.returned, ..inner }
                    }
                    _ => inner,
                }
            }
        };
        Ok(Exits { next_rule: exits.next_rule || place.may_have_failed, ..exits })
    }

    fn map_to_verdict(
        &mut self,
        place: Place<'a>,
        from: usize,
        map: &Set,
    ) -> Result<Exits, Interference> {
        if let Some(key) = self.load_known(from, map.key_length) {
            return match map.get(&key) {
                Some(&Value::Verdict(verdict)) => self.follow(place, verdict),
                _ => Ok(Exits::NEXT_RULE),
            };
        }
        let mut exits = Exits::NEXT_RULE;
        for value in map.values() {
            if let &Value::Verdict(verdict) = value {
                exits = exits.or(self.follow(Place { may_have_failed: true, ..place }, verdict)?);
            }
        }
        Ok(exits)
    }

    /// Returns whether the key is in the set, if that is known.
    fn look_up(&mut self, from: usize, set: &Set, to: Option<usize>) -> Option<bool> {
        if set.values().next().is_none() {
            return Some(false);
        }
        let Some(key) = self.load_known(from, set.key_length) else {
            if to.is_some() {
                self.registers = [Octet::UNKNOWN; _];
            }
            return None;
        };
        let value = set.get(&key);
        if let (Some(Value::Data(data)), Some(to)) = (value, to) {
            self.store_known(to, data);
        }
        Some(value.is_some())
    }

    fn mask(&mut self, from: usize, to: usize, and: &[u8], xor: &[u8]) {
        let mut octets = self.load(from, and.len());
        for (octet, (and, xor)) in octets.iter_mut().zip(and.iter().zip(xor)) {
            octet.known |= !and;
            octet.value = (octet.value & and ^ xor) & octet.known;
        }
        self.store(to, &octets);
    }

    fn load(&self, from: usize, length: usize) -> Octets {
        let octet = |offset| self.registers.get(offset).copied().unwrap_or(Octet::UNKNOWN);
        (from..from + length).map(octet).collect()
    }

    fn load_known(&self, from: usize, length: usize) -> Option<Vec<u8>> {
        let octets = self.load(from, length);
        octets.iter().map(|octet| (octet.known == 0xff).then_some(octet.value)).collect()
    }

    /// The rest of the last register is cleared, as the kernel does.
    fn store(&mut self, to: usize, octets: &[Octet]) {
        let registers = self.registers.iter_mut().skip(to).take(octets.len().next_multiple_of(4));
        for (index, register) in registers.enumerate() {
            *register = octets.get(index).copied().unwrap_or(Octet::of(0));
        }
    }

    fn store_known(&mut self, to: usize, value: &[u8]) {
        self.store(to, &value.iter().copied().map(Octet::of).collect::<Octets>());
    }
}

/// `None` if that depends on the bits that are not known.
fn is_within(octets: &[Octet], range: &RangeInclusive<Vec<u8>>) -> Option<bool> {
    let least = || octets.iter().map(|octet| octet.value);
    let most = || octets.iter().map(|octet| octet.value | !octet.known);
    let (first, last) = (|| range.start().iter().copied(), || range.end().iter().copied());
    let differs = |(octet, wanted): (&Octet, u8)| (octet.value ^ wanted) & octet.known != 0;
    let misses_only_value = range.start() == range.end() && octets.iter().zip(first()).any(differs);
    if misses_only_value || most().lt(first()) || least().gt(last()) {
        return Some(false);
    }
    (least().ge(first()) && most().le(last())).then_some(true)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn an_answer_holds_for_every_value_of_the_unknown_bits(
            value: u16, known: u16, first: u16, span in prop_oneof![Just(0), any::<u16>()],
        ) {
            let last = first.saturating_add(span);
            let octets = [8, 0].map(|shift| Octet {
                value: ((value & known) >> shift) as u8,
                known: (known >> shift) as u8,
            });
            let answer = is_within(&octets, &(first.to_be_bytes().into()..=last.to_be_bytes().into()));
            prop_assert!(known != 0xffff || answer.is_some());
            for unknown in [0, 0xffff, first, last, !value] {
                let actual = value & known | unknown & !known;
                prop_assert!(answer.is_none_or(|answer| answer == (first..=last).contains(&actual)));
            }
        }
    }
}
