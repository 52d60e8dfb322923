//! Finding the places within a circle, a box or a polygon.

use smallvec::SmallVec;

use super::{locate, parse_point, parse_unit_m, reply_distance, reply_point};
use crate::commands::key_spec::{KeyFlags, READ, REPLACE};
use crate::commands::prelude::*;
use crate::commands::sorted_set::{limits, store, store_and_log_members};
use crate::resp::{float, integer};
use crate::types::Stored;
use crate::types::geo::{Area, Point, Polygon, Shape};
use crate::types::sorted_set::{ScoreCut, SortedSet};

type Places<'a> = SortedSet<Stored<'a>>;

/// The grammars of the commands.
#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    /// A centre and a radius come first. `from_member` says how the centre is given.
    Radius { from_member: bool, may_store: bool },
    /// Options give the centre and the shape.
    Search { stores: bool },
}

#[derive(Default)]
struct Query<'a> {
    /// It stays unknown if it names a member of a key that does not exist.
    centre: Option<Point>,
    from_member: bool,
    /// With its unit, in metres.
    shape: Option<(Shape, f64)>,
    descending: Option<bool>,
    count: Option<usize>,
    /// Whether the first `count` places found will do.
    any: bool,
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    destination: Option<Key<'a>>,
    stores_distance: bool,
}

struct Hit<'a> {
    member: &'a [u8],
    score: f64,
    distance_m: f64,
}

fn parse_length(args: &mut Args, error: &'static str) -> Result<f64, Error> {
    float::parse(args.parse()?).ok_or(Error::new(error))
}

fn parse_circle(args: &mut Args) -> Result<(Shape, f64), Error> {
    let radius = parse_length(args, "ERR need numeric radius")?;
    if radius < 0.0 {
        return Err(Error::new("ERR radius cannot be negative"));
    }
    Ok((Shape::Circle { radius }, parse_unit_m(args)?))
}

fn parse_box(args: &mut Args) -> Result<(Shape, f64), Error> {
    let width = parse_length(args, "ERR need numeric width")?;
    let height = parse_length(args, "ERR need numeric height")?;
    if width < 0.0 || height < 0.0 {
        return Err(Error::new("ERR height or width cannot be negative"));
    }
    Ok((Shape::Box { width, height }, parse_unit_m(args)?))
}

fn parse_polygon(args: &mut Args) -> Result<Polygon, Error> {
    let count = integer::parse(args.parse()?).and_then(|count| i32::try_from(count).ok());
    let count = usize::try_from(count.ok_or(Error::new("ERR invalid number of vertices"))?).unwrap_or(0);
    if !(3..=args.len() / 2).contains(&count) {
        return Err(Error::new("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices"));
    }
    fiber::stepping(0..count).map(|_| parse_point(args)).collect::<Result<_, _>>().map(Polygon::new)
}

impl<'a> Query<'a> {
    fn parse(&mut self, args: &mut Args<'a>, dialect: Dialect, places: Option<&Places>) -> Outcome {
        match dialect {
            // With no key, Redis reads neither the member nor the radius.
            Dialect::Radius { from_member: true, .. } if places.is_none() => _ = args.split_off(3),
            Dialect::Radius { from_member: true, .. } => {
                self.centre_on_member(args, places)?;
                self.shape = Some(parse_circle(args)?);
            }
            Dialect::Radius { .. } => (self.centre, self.shape) = (Some(parse_point(args)?), Some(parse_circle(args)?)),
            Dialect::Search { .. } => {}
        }
        while let Some(option) = args.option() {
            match (option.as_str(), dialect) {
                ("WITHDIST", _) => self.with_distance = true,
                ("WITHHASH", _) => self.with_hash = true,
                ("WITHCOORD", _) => self.with_point = true,
                ("ANY", _) => self.any = true,
                (order @ ("ASC" | "DESC"), _) => self.descending = Some(order == "DESC"),
                ("COUNT", _) => {
                    let count = usize::try_from(args.parse::<i64>()?).ok().filter(|count| *count > 0);
                    self.count = Some(count.ok_or(Error::new("ERR COUNT must be > 0"))?);
                }
                (kind @ ("STORE" | "STOREDIST"), Dialect::Radius { may_store: true, .. }) => {
                    self.destination = Some(args.parse()?);
                    self.stores_distance = kind == "STOREDIST";
                }
                ("STOREDIST", Dialect::Search { stores: true }) => self.stores_distance = true,
                (option, Dialect::Search { .. }) => self.parse_area(option, args, places)?,
                _ => return Err(Error::SYNTAX),
            }
        }
        self.check(dialect, args.word(0))
    }

    /// An option may be repeated, but not mixed with its alternative.
    fn parse_area(&mut self, option: &str, args: &mut Args, places: Option<&Places>) -> Outcome {
        match (option, &self.shape) {
            // A polygon has a centre of its own.
            ("BYPOLYGON", None | Some((Shape::Polygon(_), _))) if !self.has_stated_centre() && args.len() >= 2 => {
                let polygon = parse_polygon(args)?;
                self.centre = Some(polygon.centre());
                self.shape = Some((Shape::Polygon(polygon), 1.0));
            }
            _ if self.is_by_polygon() => return Err(Error::SYNTAX),
            ("FROMMEMBER", _) if self.from_member || self.centre.is_none() => self.centre_on_member(args, places)?,
            ("FROMLONLAT", _) if !self.from_member && args.len() >= 2 => self.centre = Some(parse_point(args)?),
            ("BYRADIUS", None | Some((Shape::Circle { .. }, _))) if args.len() >= 2 => {
                self.shape = Some(parse_circle(args)?)
            }
            ("BYBOX", None | Some((Shape::Box { .. }, _))) if args.len() >= 3 => self.shape = Some(parse_box(args)?),
            _ => return Err(Error::SYNTAX),
        }
        Ok(())
    }

    fn is_by_polygon(&self) -> bool {
        matches!(self.shape, Some((Shape::Polygon(_), _)))
    }

    fn has_stated_centre(&self) -> bool {
        self.from_member || (self.centre.is_some() && !self.is_by_polygon())
    }

    fn centre_on_member(&mut self, args: &mut Args, places: Option<&Places>) -> Outcome {
        let member = args.parse()?;
        let centre =
            places.map(|set| locate(set, member).ok_or(Error::new("ERR could not decode requested zset member")));
        self.centre = centre.transpose()?;
        self.from_member = true;
        Ok(())
    }

    fn check(&self, dialect: Dialect, command: &[u8]) -> Outcome {
        let is_search = matches!(dialect, Dialect::Search { .. });
        if self.destination.is_some() && self.details() > 0 {
            let storing = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            Err(format!("ERR {storing} is not compatible with WITHDIST, WITHHASH and WITHCOORD options").into())
        } else if is_search && self.centre.is_none() && !self.from_member {
            Err(Error::quoting("ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for ", command, ""))
        } else if is_search && self.shape.is_none() {
            Err(Error::quoting("ERR exactly one of BYRADIUS and BYBOX can be specified for ", command, ""))
        } else if self.any && self.count.is_none() {
            Err(Error::new("ERR the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }

    /// How many things a reply says of each place, besides its name.
    fn details(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_hash) + usize::from(self.with_point)
    }

    fn distance(&self, hit: &Hit) -> f64 {
        hit.distance_m / self.shape.as_ref().map_or(1.0, |(_, unit_m)| *unit_m)
    }

    /// `foresee` is told how many steps it takes to look at the places.
    fn find<'p>(
        &self,
        places: Option<&'p Places>,
        foresee: impl FnOnce(usize) -> Outcome,
    ) -> Result<Vec<Hit<'p>>, Error> {
        let (Some(places), Some(centre), Some((shape, unit_m))) = (places, self.centre, &self.shape) else {
            return Ok(Vec::new());
        };
        let area = Area { centre, shape, unit_m: *unit_m };
        let count = self.count.unwrap_or(usize::MAX);
        let cells: SmallVec<[_; 9]> = area
            .covering_scores()
            .map(|scores| places.ranks_by_score(ScoreCut::Before(scores.start), ScoreCut::Before(scores.end)))
            .collect();
        let candidates: usize = cells.iter().map(ExactSizeIterator::len).sum();
        foresee(candidates.saturating_mul(shape.steps_per_point()))?;
        let mut hits: Vec<_> = cells
            .into_iter()
            .flat_map(|ranks| places.range(ranks, false))
            .filter_map(|(member, score)| {
                Some(Hit { member, score, distance_m: area.distance_if_within_m(Point::from_score(score))? })
            })
            .take(if self.any { count } else { usize::MAX })
            .collect();
        // A count asks for the nearest, unless any will do.
        if let Some(descending) = self.descending.or(self.count.filter(|_| !self.any).map(|_| false)) {
            let key = |hit: &Hit| {
                fiber::step();
                if descending { -hit.distance_m } else { hit.distance_m }
            };
            if count < hits.len() {
                let mut nearest: Vec<_> = fiber::stepping(hits.iter()).collect();
                let last =
                    key(nearest.select_nth_unstable_by(count - 1, |left, right| key(left).total_cmp(&key(right))).1);
                hits.retain(|hit| key(hit) <= last);
            }
            hits.sort_by(|left, right| key(left).total_cmp(&key(right)));
            hits.truncate(count);
        }
        Ok(hits)
    }

    fn reply(&self, reply: &mut Replies, hit: &Hit) {
        if self.details() > 0 {
            reply.array(1 + self.details());
        }
        reply.bulk(hit.member);
        if self.with_distance {
            reply_distance(reply, self.distance(hit));
        }
        if self.with_hash {
            reply.integer(hit.score as i64);
        }
        if self.with_point {
            reply_point(reply, Point::from_score(hit.score));
        }
    }
}

fn search(call: &mut Call, dialect: Dialect) -> Outcome {
    let mut query = Query::default();
    let mut event = "georadiusstore";
    if dialect == (Dialect::Search { stores: true }) {
        query.destination = Some(call.args.parse()?);
        event = "geosearchstore";
    }
    let places = call.keys.read::<SortedSet>(call.args.parse()?)?;
    query.parse(&mut call.args, dialect, places.as_ref())?;
    let hits = query.find(places.as_ref(), |steps| match query.destination {
        Some(_) => Ok(()),
        None => call.context.foresee(Effort::of(steps, 0).with_searching()),
    })?;
    let Some(destination) = query.destination else {
        call.reply.array(hits.len());
        call.reply.stream();
        fiber::stepping(hits.iter()).for_each(|hit| query.reply(call.reply, hit));
        return Ok(());
    };
    let score = |hit: &Hit| if query.stores_distance { query.distance(hit) } else { hit.score };
    let mut items: Vec<_> = fiber::stepping(hits.iter()).map(|hit| (hit.member, score(hit))).collect();
    let value = SortedSet::build(&mut items, limits(&call.rules.config));
    if query.is_by_polygon() {
        store_and_log_members(call, destination, value, event);
    } else {
        store(call, destination, value, event);
    }
    Ok(())
}

/// The source, and the key of the last `STORE` or `STOREDIST`, which is the one that counts.
fn radius_keys(args: Args, visit: &mut dyn FnMut(usize, KeyFlags)) {
    visit(1, READ);
    let mut options = args.from(5);
    let mut destination = None;
    while let Some(option) = options.option() {
        if matches!(option.as_str(), "STORE" | "STOREDIST") && options.next().is_some() {
            destination = Some(options.index() - 1);
        }
    }
    if let Some(index) = destination {
        visit(index, REPLACE);
    }
}

command! {
    /// Returns the members within a circle, a box or a polygon.
    "GEOSEARCH key [FROMMEMBER member | FROMLONLAT longitude latitude] \
     <BYRADIUS radius M|KM|FT|MI | BYBOX width height M|KM|FT|MI | \
     BYPOLYGON count longitude latitude [longitude latitude ...]> \
     [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
    group = Geo, arity = -7, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = |call| search(call, Dialect::Search { stores: false })
}

command! {
    /// Stores the members within a circle, a box or a polygon, with their places or their distances.
    "GEOSEARCHSTORE destination source [FROMMEMBER member | FROMLONLAT longitude latitude] \
     <BYRADIUS radius M|KM|FT|MI | BYBOX width height M|KM|FT|MI | \
     BYPOLYGON count longitude latitude [longitude latitude ...]> \
     [ASC | DESC] [COUNT count [ANY]] [STOREDIST]",
    group = Geo, arity = -8, flags = [Write, DenyOom], keys = [key_at(1, REPLACE), key_at(2, READ)],
    run = |call| search(call, Dialect::Search { stores: true })
}

command! {
    /// Returns or stores the members within a distance of a point.
    "GEORADIUS key longitude latitude radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] \
     [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]",
    group = Geo, arity = -6, flags = [Write, DenyOom],
    keys = [key_at(1, READ), key_after("STORE", 6, REPLACE), key_after("STOREDIST", 6, REPLACE)],
    run = |call| search(call, Dialect::Radius { from_member: false, may_store: true }), find_keys = radius_keys
}

command! {
    /// Returns the members within a distance of a point.
    "GEORADIUS_RO key longitude latitude radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] \
     [COUNT count [ANY]] [ASC | DESC]",
    group = Geo, arity = -6, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = |call| search(call, Dialect::Radius { from_member: false, may_store: false })
}

command! {
    /// Returns or stores the members within a distance of a member.
    "GEORADIUSBYMEMBER key member radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] \
     [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]",
    group = Geo, arity = -5, flags = [Write, DenyOom],
    keys = [key_at(1, READ), key_after("STORE", 5, REPLACE), key_after("STOREDIST", 5, REPLACE)],
    run = |call| search(call, Dialect::Radius { from_member: true, may_store: true }), find_keys = radius_keys
}

command! {
    /// Returns the members within a distance of a member.
    "GEORADIUSBYMEMBER_RO key member radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] \
     [COUNT count [ANY]] [ASC | DESC]",
    group = Geo, arity = -5, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = |call| search(call, Dialect::Radius { from_member: true, may_store: false })
}
