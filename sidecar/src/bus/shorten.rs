//! Makes a long list of invalidations short, at the cost of as few other keys as it can.

use fenceline_bus::batch_cost;
use fenceline_core::Namespaces;
use fenceline_schemas::Invalidation;

/// Covers all the invalidations in about `max_bytes`. Those that begin alike become their common prefix, and the others
/// stay as they are. No prefix is made that is shorter than the text which its namespace's keys begin with.
pub fn shorten(invalidations: &[Invalidation], namespaces: &Namespaces, max_bytes: usize) -> Vec<Invalidation> {
    let mut kept: Vec<_> = invalidations.iter().map(Invalidation::untagged).collect();
    kept.sort_unstable_by(|a, b| a.target().cmp(b.target()));
    kept.dedup();
    let mut length = kept.iter().map(|it| it.target().len()).max().unwrap_or(0);
    while length > 0 && kept.iter().map(batch_cost).sum::<usize>() > max_bytes {
        length -= length.div_ceil(16);
        kept.dedup_by(|later, earlier| {
            let shared = later.target().iter().zip(earlier.target()).take_while(|(a, b)| a == b).count();
            let is_within = |it: &Invalidation| shared >= namespaces.of(it.target()).fixed_start.len();
            let is_merged = shared >= length.min(later.target().len()) && is_within(earlier) && is_within(later);
            if is_merged {
                *earlier = Invalidation::Prefix { prefix: earlier.target()[..shared].to_vec() };
            }
            is_merged
        });
    }
    kept
}

#[cfg(test)]
mod tests {
    use fenceline_config::{Config, ParseContext};
    use proptest::prelude::*;

    use super::*;

    fn covers(invalidations: &[Invalidation], key: &[u8]) -> bool {
        invalidations.iter().any(|it| match it {
            Invalidation::Prefix { prefix } => key.starts_with(prefix),
            _ => key == it.target(),
        })
    }

    fn namespaces() -> Namespaces {
        Namespaces::new(&Config::parse("", ParseContext::EMPTY).unwrap())
    }

    proptest! {
        #[test]
        fn no_key_is_lost(items in prop::collection::vec(("(ref:)?[ab]{0,8}", any::<bool>()), 0..60), max_bytes in 100..600_usize) {
            let given = Vec::from_iter(items.iter().map(|(text, is_prefix)| match is_prefix {
                true => Invalidation::Prefix { prefix: text.clone().into() },
                false => Invalidation::Deleted { key: text.clone().into() },
            }));
            let kept = shorten(&given, &namespaces(), max_bytes);
            prop_assert!(kept.iter().map(batch_cost).sum::<usize>() <= max_bytes);
            for (text, is_prefix) in items {
                let key = text + if is_prefix { "z" } else { "" };
                prop_assert!(covers(&kept, key.as_bytes()));
            }
        }
    }

    #[test]
    fn flood_in_the_default_namespace_spares_its_other_keys() {
        let keys = (0..40_000).map(|_| format!("session:{:x}", fastrand::u128(..))).chain(["user:1".to_owned()]);
        let given: Vec<_> = keys.map(|key| Invalidation::Deleted { key: key.into() }).collect();
        let kept = shorten(&given, &namespaces(), 256 << 10);
        assert!(covers(&kept, b"user:1"));
        assert!(![&b"user:10"[..], b"fl:q:1", b"session:z"].iter().any(|key| covers(&kept, key)));
    }
}
