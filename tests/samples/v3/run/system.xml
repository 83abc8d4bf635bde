<?xml version="1.0" ?>
<System openmmVersion="8.6.1" type="System" version="1">
	<PeriodicBoxVectors>
		<A x="2" y="0" z="0"/>
		<B x="0" y="2" z="0"/>
		<C x="0" y="0" z="2"/>
	</PeriodicBoxVectors>
	<Particles>
		<Particle mass="30"/>
		<Particle mass="2"/>
		<Particle mass="20"/>
	</Particles>
	<Constraints>
		<Constraint d=".15" p1="0" p2="1"/>
		<Constraint d=".15" p1="1" p2="2"/>
	</Constraints>
	<Forces/>
</System>
