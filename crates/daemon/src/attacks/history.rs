//! An attack's rates over time, in a bounded number of points.

use floodwall_api_types::AttackPoint;
use floodwall_detect::Rate;

use crate::model::Time;

/// The most points. When there would be more, each comes to cover twice the time.
const MAX_POINTS: usize = 120;

#[derive(Clone, Default)]
pub(super) struct History {
    /// Each point covers two to the power of this many seconds.
    scale: u32,
    points: Vec<Point>,
}

/// The sums of the readings in one span of time.
#[derive(Clone, Copy)]
struct Point {
    /// The Unix time of the last reading.
    time: i64,
    readings: u32,
    arriving: Rate,
    dropped: Rate,
}

impl History {
    pub fn add(&mut self, time: Time, arriving: Rate, dropped: Rate) {
        self.push(Point {
            time: time.0 / 1000,
            readings: 1,
            arriving,
            dropped,
        });
        while self.points.len() > MAX_POINTS {
            self.scale += 1;
            for point in std::mem::take(&mut self.points) {
                self.push(point);
            }
        }
    }

    fn push(&mut self, point: Point) {
        match self.points.last_mut() {
            Some(last) if last.time >> self.scale >= point.time >> self.scale => {
                last.time = last.time.max(point.time);
                last.readings += point.readings;
                last.arriving = last.arriving + point.arriving;
                last.dropped = last.dropped + point.dropped;
            }
            _ => self.points.push(point),
        }
    }

    pub fn points(&self) -> Vec<AttackPoint> {
        Vec::from_iter(self.points.iter().map(|point| {
            let share = 1.0 / f64::from(point.readings);
            AttackPoint {
                time: point.time,
                arriving: (point.arriving * share).into(),
                dropped: (point.dropped * share).into(),
            }
        }))
    }
}
